"""Seeing what JAX compiles."""

import contextlib

import jax


@contextlib.contextmanager
def compilations():
    """A list with an entry for each function that JAX compiles, or finds in its cache on disk."""
    seen = []

    def note(event, seconds, **details):
        if event.endswith("/backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
