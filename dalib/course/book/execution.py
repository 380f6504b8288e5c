"""Execute the book's notebooks side by side into the cache from which Sphinx reads them."""

import re
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import nbformat
from jupyter_cache import get_cache
from jupyter_cache.base import CacheBundleIn
from jupyter_client.kernelspec import NATIVE_KERNEL_NAME, KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from myst_nb.core.read import is_myst_markdown_notebook, read_myst_markdown_notebook
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

from dalib.course.book.cache import is_cached, settings
from dalib.course.environment import default_jobs

_COLOUR_CODE = re.compile(r"\x1b\[[0-9;]*m")


class _OwnKernelManager(AsyncKernelManager):
    """Starts this very Python, whatever kernels the user has registered under the same name."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), **kwargs)


def is_notebook(page: Path) -> bool:
    """Whether a page has cells to execute: a notebook, or Markdown that names a kernel."""
    if page.suffix == ".md":
        return is_myst_markdown_notebook(page.read_text(encoding="utf-8", errors="replace"))
    return page.suffix == ".ipynb"


def fill_cache(
    paths: Iterable[Path], folder: Path, timeout: int, report: Callable[[str], None]
) -> dict[Path, str]:
    """Execute the notebooks that the cache in ``folder`` lacks. Returns why each failure failed."""
    cache = get_cache(folder)
    failures = {}
    pool = ThreadPoolExecutor(default_jobs())
    try:
        runs = {}
        for path in paths:
            try:
                notebook = read_notebook(path)
            except (ValueError, nbformat.ValidationError) as error:
                failures[path] = f"It is not a valid notebook: {error}"
                continue
            if not is_cached(cache, notebook):
                runs[pool.submit(_execute, notebook, path.parent, timeout)] = path, notebook
        for count, run in enumerate(as_completed(runs), start=1):
            path, notebook = runs[run]
            try:
                seconds = run.result()
            except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
                failures[path] = _COLOUR_CODE.sub("", str(error)).strip()
                outcome = "failed"
            else:
                data = {"execution_seconds": seconds, "settings": settings(notebook)}
                bundle = CacheBundleIn(notebook, str(path), data=data)
                cache.cache_notebook_bundle(bundle, check_validity=False, overwrite=True)
                outcome = f"ran in {seconds:.0f} s"
            report(f"[{count}/{len(runs)}] {path.parent.name}/{path.name} {outcome}")
    finally:
        pool.shutdown(cancel_futures=True)
    return failures


def read_notebook(path: Path) -> nbformat.NotebookNode:
    """A notebook, from an ``.ipynb`` file or from Markdown with cells."""
    if path.suffix == ".md":
        return read_myst_markdown_notebook(path.read_text(encoding="utf-8"))
    return nbformat.read(path, as_version=4)


def _execute(notebook: nbformat.NotebookNode, folder: Path, timeout: int) -> float:
    start = time.perf_counter()
    NotebookClient(
        notebook,
        kernel_name=NATIVE_KERNEL_NAME,
        kernel_manager_class=_OwnKernelManager,
        # The kernel's own log is about its sockets; what cells print arrives as their output.
        extra_arguments=["--IPKernelApp.log_level=ERROR"],
        timeout=timeout,
        record_timing=False,
        resources={"metadata": {"path": str(folder)}},
    ).execute()
    return time.perf_counter() - start
