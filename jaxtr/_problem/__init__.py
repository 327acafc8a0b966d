"""The problem as a method sees it: functions of one flat vector, and their derivatives."""
