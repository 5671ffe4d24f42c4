"""Case files: a run, stated in TOML. The keys are listed in docs/case-files.md."""
