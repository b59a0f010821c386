"""Mackey and Glass's delay equation for blood cells, with tempered stable bursts.

The cells made now depend on their number a lag ago. Beyond a lag of 4.71 the steady state gives way
to oscillations, and by 17 they are chaotic.
"""

import matplotlib.pyplot as plt

import levysde as ls

DT = 0.05

figure, axes = plt.subplots(1, 3, figsize=(9, 3), sharex=True, sharey=True, layout="constrained")
for lag, ax in zip((4, 7, 17), axes, strict=True):

    def drift(t, x, past, lag=lag):
        return 0.2 * past(t - lag) / (1 + past(t - lag) ** 10) - 0.1 * x

    sde = ls.SDE(drift, levy=ls.TemperedStable(1.2), jump=0.002)
    x = ls.simulate(sde, 1.2, (0, 1500), DT, seed=1).x[0, 6000:]
    steps = round(lag / DT)
    ax.plot(x[steps:], x[:-steps], linewidth=0.5)
    ax.set(title=f"lag {lag}", xlabel="x(t)")
    print(f"lag {lag:2}: x = {x.mean():.2f} +- {x.std():.2f}")
axes[0].set_ylabel("x(t - lag)")
figure.savefig("mackey_glass.png")
