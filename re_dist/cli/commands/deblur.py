"""`re-dist deblur`."""

from __future__ import annotations

import argparse
import time
import warnings
from typing import TYPE_CHECKING, Any

from re_dist.cli import options
from re_dist.cli.progress import Progress
from re_dist.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from re_dist.deblurring.batch import Product
    from re_dist.deblurring.settings import Search
    from re_dist.io.output import OutputFolder
    from re_dist.io.storage import Location

_SETTINGS = ("kernel_size", "kernel", "prior", "method", "steps", "mu0")


def add_parser(commands: options.Commands) -> options.Parser:
    parser = options.add_command(
        commands,
        "deblur",
        "estimate the blur of an image, and take it out",
        "re-dist deblur shaken.png --kernel-size 25 -o sharp",
    )
    group = parser.add_argument_group("input")
    group.add_argument("image", metavar="IMAGE", help="a PNG, JPEG or TIFF, or a folder of them")
    group.add_argument(
        "--kernel-size",
        type=int,
        metavar="N",
        help="a little more than the length of the blur, in pixels",
    )
    group.add_argument(
        "--kernel", metavar="FILE", help="skip the estimate: a kernel as .npy, an image or text"
    )
    options.add_output(parser)
    group = options.add_schedule(parser)
    group.add_argument(
        "--prior",
        choices=("auto", "text", "natural", "pan"),
        default="auto",
        help="what the image shows; auto tries text and natural, and pan is the paper's (auto)",
    )
    group.add_argument(
        "--method",
        choices=("re-pyramid", "coarse-to-fine", "algorithm1", "algorithm2"),
        default="re-pyramid",
        help="RE at every scale, or one of the paper's three methods (re-pyramid)",
    )
    options.add_resources(parser)
    return parser


def run(args: argparse.Namespace) -> int:
    began = time.perf_counter()

    from re_dist.deblurring.settings import kernel_source
    from re_dist.io.output import OutputFolder
    from re_dist.io.storage import Location

    settings = {name: getattr(args, name) for name in _SETTINGS}
    source = kernel_source(**settings)
    location = Location.parse(args.image)
    work = _folder if location.is_folder() else _one_image
    with OutputFolder(args.output, overwrite=args.overwrite) as output:
        report, summary = work(args, location, source, output)
        report["timings"] = report.get("timings", {}) | {"total": time.perf_counter() - began}
        output.publish({"command": "deblur", "settings": settings, **report})
    print(f"{summary}\nwrote {output.location}")
    return 1 if report.get("failed") else 0


def _one_image(
    args: argparse.Namespace, file: Location, source: Search | np.ndarray, output: OutputFolder
) -> tuple[dict[str, Any], str]:
    from re_dist.deblurring.batch import ImageFile, deblur_file
    from re_dist.engine.resources import limit_cores

    if args.workers is not None or args.address is not None:
        warnings.warn("one image runs in this process; Ray is for a folder", stacklevel=1)
    threads = options.resources(args).threads
    with limit_cores(threads), Progress("deblur", quiet=args.quiet) as progress:
        product = deblur_file(ImageFile(file), source, progress)
    _store(product, output, "")
    return product.report, _summary(product.report)


def _folder(
    args: argparse.Namespace, folder: Location, source: Search | np.ndarray, output: OutputFolder
) -> tuple[dict[str, Any], str]:
    from re_dist.deblurring.batch import deblur_files, list_images

    files, entries = list_images(folder), list[dict[str, Any]]()
    progress = Progress("deblur", quiet=args.quiet)
    progress.say(f"{len(files)} to do in {folder}")
    for name, done in deblur_files(files, source, options.resources(args)):
        if done.value is None:
            warnings.warn(f"{name} failed: {done.error}", stacklevel=1)
            entries.append({"name": name, "error": done.error, "input": files[name]})
            continue
        _store(done.value, output, f"{name}/")
        entries.append({"name": name, "error": None, **done.value.report})
        progress.say(f"{len(entries)}/{len(files)}, {name}: {_summary(done.value.report)}")
    failed = sum(entry["error"] is not None for entry in entries)
    if failed == len(files):
        raise InputError(f"no image could be deblurred; the first fault: {entries[0]['error']}")
    return {
        "images": entries,
        "failed": failed,
    }, f"{len(files) - failed} of {len(files)} images done"


def _store(product: Product, output: OutputFolder, folder: str) -> None:
    for name, content in product.files.items():
        output.path(folder + name).write_bytes(content)
    for note in product.report["warnings"]:
        warnings.warn(f"{product.report['input']}: {note}", stacklevel=1)


def _summary(report: dict[str, Any]) -> str:
    if report["unchanged"]:
        return "found no blur, and left the image as it is"
    size = report["kernel_size"]
    return f"deblurred {report['width']} x {report['height']} pixels with a {size} x {size} kernel"
