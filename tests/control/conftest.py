import pytest

from odesim import load_model


@pytest.fixture(scope="session")
def opsin3():
    return load_model("opsin3")


@pytest.fixture(scope="session")
def opsin4():
    return load_model("opsin4")


@pytest.fixture(scope="session")
def renamed():
    def copy(model, name, **values):
        model = model.with_values(values)
        model.name = name
        return model

    return copy
