"""The resumable runner, on processes or Dask, and the tasks that it runs."""
