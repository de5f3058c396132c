"""The rows of tables into a map that exists, and the map back into its file."""

import copy
from pathlib import Path
from typing import Any

from ..._errors import MapSizeError
from ...io.surveys.declarations import declared_in
from ...io.surveys.survey import SCORES, checked_labels
from ...io.surveys.survey_files import SurveyFiles
from ...models.declared_units import Declared, agreed
from ...models.places import count_copies
from ...models.surveys.surveying import check_trend
from . import consistency_checks, measurements, reports, scanning, steps


def add_values(gp: Any, survey: SurveyFiles, map_file: Path) -> None:
    gp.metadata |= agreed([Declared.of(gp), *declared_in(survey)])
    check, copies = consistency_checks.RowCheck(copy.deepcopy(gp), survey), 0
    try:
        for batch in measurements.batches(survey):
            check_trend(gp, batch.measurements)
            steps.add(gp, batch, solved=False)
            check.add(batch)
            copies += count_copies(batch.x, batch.y)
        reports.print_copies(gp, copies)
        check.warn(f"They were added, which cannot be undone. {consistency_checks.REMEDY}")
        steps.solve(gp)
    except MapSizeError as error:
        raise ValueError(f"{error} update takes --memory-limit; other changes need a new `localgrid map`.") from None
    gp.metadata.pop(SCORES, None)
    steps.write(gp, map_file)


def add_labels(gp: Any, survey: SurveyFiles, map_file: Path) -> None:
    gp.metadata |= agreed([Declared.of(gp), *declared_in(survey)])
    paths = [table.path for table in survey.tables]
    for batch in checked_labels(measurements.batches(survey), paths, survey.reading.columns.targets[0]):
        scanning.add_labels(gp, batch)
    scanning.finish(gp, map_file)
