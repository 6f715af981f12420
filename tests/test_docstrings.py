"""`help()` says what each argument and result is, and its examples run."""

import dataclasses
import doctest
import inspect
import re

import pytest

import clvspark as clv
from tests.fixtures import interface

# These have an example.
MAIN = """summarize histograms validate write_report likelihood_ratio_test read_histograms ParetoNBD BGNBD MBGNBD
GGomNBD GammaGamma Covariates HistogramModel ParetoNBD.fit ParetoNBD.fit_cohorts ParetoNBD.with_params
FittedModel.predict FittedModel.cohort_values FittedModel.forecast FittedModel.new_customer FittedModel.scenario
HistogramModel.fit FittedHistogramModel.clv""".split()  # noqa: SIM905


def public():
    """Every public function and class, the classes of their results, and the members of all those classes."""
    found = {name.removeprefix("clvspark."): interface.resolve(name) for name in interface.names()}
    found |= {type(each).__name__: type(each) for each in interface.examples().values()}
    for name, owner in list(found.items()):
        for member in dir(owner) if inspect.isclass(owner) else ():
            static = inspect.getattr_static(owner, member)
            ours = str(getattr(getattr(static, "fget", static), "__module__", "")).startswith("clvspark")
            if ours and not member.startswith("_") and (isinstance(static, property) or inspect.isroutine(static)):
                found[f"{name}.{member}"] = getattr(owner, member)
    return found


PUBLIC = public()


def described(text):
    """The names that have an entry, as in `spend, margin : float`."""
    return {name for names in re.findall(r"^([\w*, ]+) : ", text, re.M) for name in re.findall(r"\w+", names)}


@pytest.mark.parametrize("name", PUBLIC)
def test_arguments_and_results_are_described(name):
    member = PUBLIC[name]
    text = inspect.getdoc(member)
    assert text
    if inspect.isroutine(member):
        signature = inspect.signature(member)
        assert set(signature.parameters) - {"self"} <= described(text)
        assert signature.return_annotation == "None" or "Returns\n-------" in text
        assert not any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values())
    elif dataclasses.is_dataclass(member):
        assert {field.name for field in dataclasses.fields(member) if field.name[0] != "_"} <= described(text)
    elif name in clv.__all__ and name not in interface.RESULTS and not name.endswith("Error") and name != "plots":
        assert set(inspect.signature(member).parameters) <= described(text)
    assert name not in MAIN or ">>>" in text


EXAMPLES = {inspect.getdoc(member): name for name, member in PUBLIC.items() if ">>>" in (inspect.getdoc(member) or "")}


@pytest.mark.parametrize("text", EXAMPLES, ids=EXAMPLES.values())
def test_the_example_runs_on_its_own(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(text, {}, EXAMPLES[text], None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    assert runner.run(example).failed == 0
