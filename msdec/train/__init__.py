"""Training. `loop.fit` is the one loop; `refiner/`, `mrf/` and `sequence/` each hold a `Task` for it."""
