"""The stages. Each has a plan and a job, and calls the library for the science. `pipeline` lists them."""
