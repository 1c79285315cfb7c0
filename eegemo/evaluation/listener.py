"""The former home of `Listener`, until its callers have moved."""

from eegemo.evaluation.runner import Listener as Listener
