"""`re-dist deblur`."""

import argparse
from functools import partial

from re_dist.cli import options
from re_dist.cli.batch import Batch, Report
from re_dist.errors import InputError

_SETTINGS = ("kernel_size", "kernel", "prior", "method", "steps", "mu0")


def add_parser(commands: options.Commands) -> options.Parser:
    parser = options.add_command(
        commands,
        "deblur",
        "estimate the blur of an image, and take it out",
        "re-dist deblur shaken.png --kernel-size 25 -o sharp",
        "Give --kernel-size or --kernel. It writes image.png (in 16 bits if the input had more "
        "than 8), kernel.npy, kernel.png, comparison.png (before, after and the kernel) and "
        "report.json. For a folder, each image directly in it gets a subfolder: scan/ for "
        "scan.png, or scan.png.result/ where names would clash. If some images fail, the rest "
        "finish and the exit code is 1; if all fail, it is 2. The defaults of --steps and --mu0 "
        "are 10 and 0.4 for re-pyramid, and 100 and 0.2 for the two algorithms. Nothing is random, "
        "so --seed has no effect.",
    )
    group = parser.add_argument_group("input")
    group.add_argument(
        "image",
        metavar="IMAGE",
        help="a PNG, JPEG or TIFF, or a folder of them, on disk or at s3:// or gs://",
    )
    group.add_argument(
        "--kernel-size",
        type=int,
        metavar="N",
        help="a little more than the length of the blur in pixels, from 3 to 151; "
        "an even N is raised by one",
    )
    group.add_argument(
        "--kernel",
        metavar="FILE",
        help="skip the estimate and use this kernel: a .npy file, an image or a text table, "
        "such as the kernel.npy of an earlier run",
    )
    options.add_output(parser)
    group = options.add_schedule(parser)
    group.add_argument(
        "--prior",
        choices=("auto", "text", "natural", "pan"),
        default="auto",
        help="what the image shows: text, or natural for a photograph; auto tries both, and pan "
        "is the paper's objective with no refinement (auto)",
    )
    group.add_argument(
        "--method",
        choices=("re-pyramid", "coarse-to-fine", "algorithm1", "algorithm2"),
        default="re-pyramid",
        help="how to search for the kernel: re-pyramid expands residuals at every scale of the "
        "image, and the others are the paper's three methods (re-pyramid)",
    )
    options.add_resources(parser)
    return parser


def run(args: argparse.Namespace) -> int:
    batch = Batch(args)

    from re_dist.deblurring.files import ImageFile, deblur_file, deblur_raster, list_images
    from re_dist.deblurring.images import open_image
    from re_dist.deblurring.settings import checked_settings
    from re_dist.io.storage import Location

    given = {name: getattr(args, name) for name in _SETTINGS}
    settings, location = checked_settings(**given), Location.parse(args.image)

    def one_image() -> tuple[Report, str]:
        work = partial(deblur_raster, open_image(location), settings, batch.progress)
        return batch.one(work, "image", "a folder")

    def folder() -> tuple[Report, str]:
        files, task = list_images(location), partial(deblur_file, settings=settings)
        pack = ImageFile.packed if options.resources(args).uses_ray else ImageFile
        items = map(pack, files.values())
        entries, failed = batch.many(task, files, items, lambda file: {"input": file.location})
        if failed == len(files):
            raise InputError(f"no image could be deblurred; the first fault: {entries[0]['error']}")
        summary = f"{len(files) - failed} of {len(files)} images done"
        return {"images": entries, "failed": failed}, summary

    return batch.publish(given, folder if location.is_folder() else one_image)
