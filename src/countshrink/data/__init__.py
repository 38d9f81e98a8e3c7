"""From a frame and a ``DataSpec`` to the ``Counts`` that a model takes."""
