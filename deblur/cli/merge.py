"""`deblur merge`."""

import time

from deblur.batch.burst import Merging
from deblur.batch.burst_files import BurstFiles
from deblur.batch.plan import Planner
from deblur.cli import console, flags
from deblur.files import disk, images
from deblur.files.given import loaded
from deblur.ground.errors import InputError
from deblur.ground.options import checked_rectangle


def run(arguments: flags.Merge) -> None:
    """Check everything, then merge."""
    began, asked, output = time.perf_counter(), arguments.options, arguments.output
    console.check_device(asked.device or "auto")
    if output.is_dir():
        raise InputError(f"{output} is a folder; give -o the name of the one file to write")
    images.format_for(output)
    task = Planner(output=output, preview=arguments.preview).single(arguments.images[0])
    burst = BurstFiles.found(arguments.images)
    for path, reason in burst.passed.items():
        console.say(f"Passing over {path}: {reason}")
    disk.protect_inputs([*burst.inputs, *asked.files.values()], task.outputs)
    for path in task.outputs:
        disk.require_free(path, arguments.overwrite)
    crop = None if arguments.crop is None else checked_rectangle("crop", arguments.crop)
    merging = flags.filled(Merging, arguments, given=loaded(asked), crop=crop)
    with console.meter(output.name) as advance:
        merged = merging.run(burst, task, advance)
    burst.record(task.outputs)
    disk.remove_partials(task.outputs)
    console.say(f"{len(merged.weights)} frames -> {output} ({time.perf_counter() - began:.1f} s)")
    console.say("  " + "; ".join(map(console.words, merged.remarks)))
    if task.preview is not None:
        console.say(f"  preview: {task.preview}")
    for warning in merged.warnings:
        console.warn(warning)
