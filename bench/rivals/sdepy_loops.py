"""sdepy, which has the explicit scheme alone, and no stable noise."""

import sdepy


@sdepy.integrate(q=0, sources={"dt", "dw"})
def _double_well(t, x):
    return {"dt": x - x * x * x, "dw": 1.0}


def _explicit(work, rng):
    process = _double_well(x0=work.x0, paths=work.n_paths, steps=work.n_steps + 1, rng=rng)
    return process(work.t_span).x[-1]


LOOPS = {"well": _explicit}
