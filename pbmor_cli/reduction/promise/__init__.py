"""What a tolerance promises, and how a small model's errors are measured against a larger one.

The search in `auto` tries to keep a `Promise`, and the check in `acceptance` judges the result.

    terms            the measures with their bounds, the band, the input range and the horizon
    measures         one object for each error that can be bounded
    fields           how a field is compared, on some of its rows
    cancellation     levels of several inputs that cancel in an output
    sweeps           the errors in frequency at one sample of the parameters
    maximization     their largest values over the band and the box of the parameters
"""
