"""What a survey's files declare about their values: the vertical system and the units."""

from ...models.crs_text import has_heights
from ...models.declared_units import Declared
from .survey_files import SurveyFiles


def declared_in(files: SurveyFiles) -> list[Declared]:
    found = []
    for table in files.tables:
        crs, columns = files.reading.crs_of(table), files.reading.columns_in(table)
        places = {str(number): at for number, at in enumerate(table.positions(columns.targets))}
        places |= {f"input {number}": at for number, at in enumerate(table.positions(columns.inputs))}
        units = {key: unit for key, at in places.items() if (unit := table.units.get(table.columns[at]))}
        found.append(Declared(str(table.path), crs if has_heights(crs) else None, units, crs))
    return found
