"""How results are kept up to date: stages, tasks and the planner. It knows no science, and no stage."""
