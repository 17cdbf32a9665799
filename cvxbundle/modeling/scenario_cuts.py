"""Value functions that earlier releases pickled name this class here."""

from ..decomposition.scenario_cuts import ScenarioCuts

__all__ = ["ScenarioCuts"]
