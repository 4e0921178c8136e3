"""The two ask/tell objects, their arguments, their results and their saved form."""
