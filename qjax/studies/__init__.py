"""Studies: files that describe many points, and what to find at each."""

from qjax.analysis import moved

moved.forward(__name__)
