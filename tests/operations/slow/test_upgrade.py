"""The calibrated default on an output of release 0.1."""


def test_the_change_of_method_is_said_once(run):
    assert "so pareto_nbd is used" in " ".join(run("fit").warnings)
    assert "To keep the old method, set model.family: pareto_nbd" in " ".join(run(["aggregate", "fit"]).warnings)
    assert "has changed" not in " ".join(run("fit").warnings)
