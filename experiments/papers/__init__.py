"""One script a paper. Each has ``run(study)``, which puts our figures beside the paper's."""
