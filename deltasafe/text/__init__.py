"""Sentences for people: the summary, explanations, alarms and advice."""
