"""Runs radiator.fmu with a thermostat over three orbits, and draws the result in orbit.png."""

import tempfile

import fmpy
import matplotlib.pyplot as plt
import numpy as np

STEP, ORBIT = 10, 5600  # s
IDLE, HEATER = 5, 35  # W, from the battery itself and at most from its heater
WARM, BAND = 280, 2  # K: the heater is off above the first, and at full power that far below it


def fly(folder, emissivity):
    """Rows of the time, the two temperatures, the sunlight and the heater's power."""
    description = fmpy.read_model_description(folder)
    pin = {variable.name: variable.valueReference for variable in description.modelVariables}
    fmu = fmpy.instantiate_fmu(folder, description, "CoSimulation")
    fmu.setReal([pin["emissivity"]], [emissivity])
    fmu.setupExperiment()
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    log = []
    for t in range(0, 3 * ORBIT, STEP):
        battery, tip = fmu.getReal([pin["battery"], pin["tip"]])
        sun = 1361 * (np.cos(2 * np.pi * t / ORBIT) > -0.4)
        heater = HEATER * np.clip((WARM - battery) / BAND, 0, 1)
        log.append((t, battery, tip, sun, heater))
        fmu.setReal([pin["heat"], pin["sun"]], [IDLE + heater, sun])
        fmu.doStep(t, STEP)
    fmu.terminate()
    fmu.freeInstance()
    return np.transpose(log)


figure, (upper, lower) = plt.subplots(2, sharex=True, figsize=(8, 4.6), layout="constrained")
with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
    fmpy.extract("radiator.fmu", folder)
    for emissivity, colour in (0.7, "C1"), (0.9, "C0"):
        t, battery, tip, sun, heater = fly(folder, emissivity)
        energy = heater[t >= 2 * ORBIT].sum() * STEP / 3600
        print(f"At an emissivity of {emissivity}, the heater takes {energy:.2f} Wh an orbit.")
        upper.plot(t / 60, battery, colour, label=f"battery, ε = {emissivity}")
        upper.plot(t / 60, tip, f"{colour}--", label=f"tip, ε = {emissivity}")
        lower.plot(t / 60, heater, colour)

for axes in upper, lower:
    axes.fill_between(t / 60, 0, 1, sun == 0, color="0.92", transform=axes.get_xaxis_transform())
upper.set(ylabel="temperature (K)")
lower.set(xlabel="t (min)", ylabel="heater (W)")
figure.legend(loc="outside upper center", ncols=4, frameon=False)
figure.savefig("orbit.png", dpi=120)
