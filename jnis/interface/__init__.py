"""The automatic estimators' public functions, and the table of the learners that serve each."""
