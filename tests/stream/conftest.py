from tests.archive.conftest import fleet_model, model, model_path

__all__ = ["fleet_model", "model", "model_path"]
