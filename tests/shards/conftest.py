from tests.commands import refused, run, workspace

__all__ = ["refused", "run", "workspace"]
