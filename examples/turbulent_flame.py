"""The Kuramoto-Sivashinsky equation with noise, by the exponential scheme."""

import matplotlib.pyplot as plt
import numpy as np

import levysde as ls

N, LENGTH, NOISE = 512, 100, 0.2
k = 2 * np.pi * np.fft.fftfreq(N, LENGTH / N)
symbol = k**2 - k**4  # of -u_xx - u_xxxx


def drift(t, u):
    return np.fft.ifft(symbol * np.fft.fft(u) - 0.5j * k * np.fft.fft(u**2)).real


flame = ls.SDE(drift, diffusion=NOISE, dim=N)
scheme = ls.schemes.Exponential(symbol=symbol)
sol = ls.simulate(flame, np.zeros(N), (0, 150), 0.05, scheme=scheme, seed=1)

# The shortest waves relax 3,000 times within a step, and still have their true variance.
power = np.mean(abs(np.fft.fft(sol.x[0, 1000:])) ** 2, axis=0) / N
short = k > 8
share = np.mean(power[short] * -2 * symbol[short] / NOISE**2)
print(f"variance of the short waves: {share:.2f} of the exact one")

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained", width_ratios=[3, 2])
left.imshow(sol.x[0].T, "RdBu", extent=(0, 150, 0, LENGTH), aspect="auto", origin="lower")
left.set(xlabel="time", ylabel="place")
right.loglog(k[k > 0], power[k > 0], ".", label="simulated")
right.loglog(k[k > 1.5], NOISE**2 / -2 / symbol[k > 1.5], label="linear part alone")
right.set(xlabel="wavenumber", ylabel="variance")
right.legend()
plt.savefig("turbulent_flame.png")
