"""Draws the README's picture: a real MRI slice and a real ECG, from simulated measurements.

python benchmarks/recoveries.py [--out docs/images/recoveries.png]
"""

import argparse
import gzip
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pywt.data
from matplotlib.axes import Axes
from matplotlib.cbook import get_sample_data

import unfolded_sbl as usbl
from unfolded_sbl.operators import PartialFourier, Wavelet

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "recoveries.png"


def draw_slice(panels: list[Axes], rng: np.random.Generator) -> None:
    with gzip.open(get_sample_data("s1045.ima.gz", asfileobj=False)) as file:
        image = np.frombuffer(file.read(), ">u2").reshape(256, 256).astype("float32")
    radius = np.hypot(*np.meshgrid(np.fft.fftfreq(256), np.fft.fftfreq(256)))
    mask = rng.random(image.shape) < 2.6 * (1 - radius / 0.72) ** 4
    fourier, basis = PartialFourier(image.shape, mask), Wavelet(image.shape, levels=4)
    y = fourier(image.ravel())
    shown = {
        "an MRI slice, enlarged": image,
        f"{mask.mean():.0%} of k-space, zero-filled": fourier.adjoint(y).numpy(),
        "the same data, by recover": basis(usbl.recover(fourier @ basis, y).x).numpy(),
    }
    for axes, (title, values) in zip(panels, shown.items()):
        values = values.reshape(image.shape)
        axes.imshow(abs(values)[95:205, 105:215], cmap="gray", vmin=0, vmax=image.max())
        if error := np.mean(abs(values - image) ** 2):
            score = f"PSNR {10 * np.log10(image.max() ** 2 / error):.1f} dB"
            axes.text(107, 106, score, ha="right", color="white", fontsize=9)
        axes.set_title(title)
        axes.set_axis_off()


def draw_ecg(axes: Axes, rng: np.random.Generator) -> None:
    ecg = pywt.data.ecg()
    S, basis = rng.normal(size=(200, len(ecg))), Wavelet(len(ecg))
    clean = S @ ecg
    y = clean + rng.normal(scale=0.01 * clean.std(), size=len(S))
    axes.plot(ecg, color="0.75", linewidth=3.5, label="true")
    axes.plot(basis(usbl.recover(S @ basis, y).x), linewidth=0.9, label="recover")
    axes.set(title="an ECG: 1,024 samples from 200 measurements", yticks=[], xticks=[])
    axes.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.36, 1), handlelength=0.8)
    axes.spines[:].set_visible(False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=PICTURE)
    out, rng = parser.parse_args().out, np.random.default_rng(0)

    plt.rc("axes", titlesize=10)
    plt.rc("legend", fontsize=9)
    figure, (*panels, last) = plt.subplots(
        1, 4, figsize=(10, 2.3), width_ratios=[1, 1, 1, 1.8], layout="constrained"
    )
    draw_slice(panels, rng)
    draw_ecg(last, rng)
    figure.savefig(out, dpi=140)


if __name__ == "__main__":
    main()
