import pytest

from pbmor_cli.export import export
from tests.export.programs import CModel


@pytest.fixture
def compiled(tmp_path):
    def build(system, *flags, fixed=None):
        export(system, tmp_path / "rom.c", fixed)
        return CModel(tmp_path / "rom.c", *flags)

    return build
