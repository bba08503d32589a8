"""How close are the estimates, and how often do the intervals hold?"""
