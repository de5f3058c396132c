from .._errors import MapSizeError
from . import options


def run(
    map_file: options.MapFile,
    files: options.Files,
    inputs: options.Inputs = None,
    target: options.Target = None,
    noise: options.Noise = None,
    noise_std: options.NoiseStd = None,
    skip_invalid: options.SkipInvalid = False,
    memory_limit: options.MemoryLimit = 4,
    device: options.Device = "cpu",
) -> None:
    """Add measurements to a map, in place.

    The columns are the ones that the map was built from, unless others are named.
    """
    from ..io.map_file import load
    from ..io.survey import SCORES
    from ..models.surveying import check_trend
    from . import steps

    gp = load(map_file).to(steps.usable_device(device))
    gp.memory_limit = memory_limit * 1e9
    columns = steps.renamed(gp, inputs, target, noise)
    survey = steps.read(files, columns, skip_invalid, options.noise_deviations(noise_std, columns.targets, files))
    check_trend(gp, survey.measurements)
    try:
        steps.add(gp, survey)
    except MapSizeError as error:
        raise ValueError(f"{error} update takes --memory-limit; other changes need a new `localgrid map`.") from None
    gp.metadata.pop(SCORES, None)
    steps.write(gp, map_file)
