"""`ed.video` against a plain FuncAnimation, and its memory at two lengths.

Both sides solve and draw three panels of 100 agents at 720p, and encode them with the same ffmpeg
and settings. The chain cannot hold 100 agents, so the third panel is the pair closure.
"""

import argparse
import multiprocessing
import os
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path

import imageio_ffmpeg
import matplotlib as mpl
import numpy as np
import psutil
from matplotlib.animation import FFMpegWriter, FuncAnimation
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

import epidrift as ed

BACKENDS = ("agents", "pair", "meanfield")
FRAME = 0.1
TARGET = 3


def crowd(frames: int) -> ed.Scenario:
    """One frame of motion for each frame of video."""
    motion = ed.Bouncing(agents=100, box=[12, 12], speed=0.6)
    return ed.Scenario(
        disease=ed.SIS(infection_rate=1.0, healing_rate=0.5),
        network=ed.Proximity(motion=motion, radius=1.5, frame=FRAME),
        initial=ed.Initial(count=10),
        duration=(frames - 1) * FRAME,
        report_every=FRAME,
    )


def ours(frames: int, out: Path) -> None:
    ed.video(crowd(frames), out, backends=BACKENDS, frames=frames)


def plain(frames: int, out: Path) -> None:
    """What one would write by hand: clear the axes, and draw each frame anew."""
    scenario = crowd(frames)
    results = [ed.run(scenario, "agents", replicates=1)]
    results += [ed.run(scenario, backend) for backend in BACKENDS[1:]]
    motion = scenario.network.motion
    positions = scenario.at(0).positions
    velocities = (scenario.at(FRAME).positions - positions) / FRAME
    figure = Figure(figsize=(12.8, 7.2), dpi=100)
    FigureCanvasAgg(figure)
    axes = figure.subplot_mosaic("abc;ddd", height_ratios=[3, 1])

    def draw(frame: int) -> None:
        now = frame * FRAME
        places = motion.box - np.abs((positions + velocities * now) % (2 * motion.box) - motion.box)
        distances = np.linalg.norm(places[:, None] - places, axis=2)
        pairs = np.argwhere(np.triu(distances < scenario.network.radius, 1))
        colors = np.zeros((len(pairs), 4))
        colors[:, 3] = np.exp(-(distances[tuple(pairs.T)] ** 2))
        for ax in axes.values():
            ax.clear()
        for key, result in zip("abc", results, strict=True):
            axes[key].add_collection(LineCollection(places[pairs], colors=colors))
            axes[key].scatter(*places.T, c=result.infected[frame], vmin=0, vmax=1, ec="k", zorder=2)
            title = f"{result.backend}: {result.prevalence[frame]:.1%}"
            axes[key].set(xlim=(0, 12), ylim=(0, 12), xticks=[], yticks=[], title=title)
            axes["d"].plot(result.times, result.prevalence, label=result.backend)
        axes["d"].axvline(now)
        axes["d"].legend(loc="upper right")
        axes["d"].set(xlabel="Time", ylabel="Infected")
        figure.suptitle(f"Time {now:.1f}")

    settings = ["-preset", "veryfast", "-crf", "18", "-pix_fmt", "yuv420p"]
    with mpl.rc_context({"animation.ffmpeg_path": imageio_ffmpeg.get_ffmpeg_exe()}):
        writer = FFMpegWriter(fps=25, codec="libx264", extra_args=settings)
        FuncAnimation(figure, draw, frames=frames).save(out, writer=writer)


def timed(film, frames: int, out: Path) -> tuple[float, float]:
    """Wall time, and the processor time of Python and ffmpeg together, after a warm-up."""
    film(3, out)
    wall, processor = time.perf_counter(), sum(os.times()[:4])
    film(frames, out)
    spent = time.perf_counter() - wall, sum(os.times()[:4]) - processor
    assert imageio_ffmpeg.count_frames_and_secs(out)[0] == frames
    return spent


def peak_bytes(frames: int, out: Path) -> int:
    """The most that Python and ffmpeg hold together, sampled while the video is made."""
    process, peak = psutil.Process(), 0
    filming = threading.Thread(target=ours, args=(frames, out))
    filming.start()
    while filming.is_alive():
        with suppress(psutil.Error):
            # For an instant after a fork, the child still counts its parent's memory.
            encoders = [child for child in process.children() if "ffmpeg" in child.name()]
            peak = max(peak, sum(one.memory_info().rss for one in [process, *encoders]))
        time.sleep(0.05)
    assert imageio_ffmpeg.count_frames_and_secs(out)[0] == frames
    return peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few frames, to see that all works")
    frames = 10 if parser.parse_args().quick else 250
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "run.mp4")
        fast, slow = timed(ours, frames, out), timed(plain, frames, out)
        print(f"{frames} frames, three panels of 100 agents, 1280x720")
        for name, (wall, processor) in (("ed.video", fast), ("FuncAnimation", slow)):
            print(f"{name:<14}{wall:7.2f} s wall {processor:7.2f} s processor")
        wall, processor = np.divide(slow, fast)
        print(f"Speed-up: {wall:.1f}x wall, {processor:.1f}x processor (target {TARGET}x)")
        for length in (2 * frames, 8 * frames):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                peak = fresh.submit(peak_bytes, length, out).result()
            print(f"Peak memory with ffmpeg, {length:,} frames: {peak / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
