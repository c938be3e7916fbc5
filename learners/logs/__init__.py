"""From measured data to a scenario: `fit_plant` and its steps."""
