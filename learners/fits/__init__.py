"""The maths of learning, as functions on arrays. Nothing here knows of an env or a view."""
