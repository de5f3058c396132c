from typer.testing import CliRunner

from gpytorch_localgrid.cli import app


def outcome(words, *more, status=0):
    result = CliRunner().invoke(app, [*words.split(), *map(str, more)], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def localgrid(words, *more):
    return outcome(words, *more).stdout


def refusal(words):
    return outcome(words, status=1).stderr
