"""One mechanism for many images: a data set, a task, a results folder that resumes, and an executor."""
