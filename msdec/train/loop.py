"""The one training loop: steps, validation, checkpoints, signals, NaN, ranks and the log."""

import copy
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import count
from typing import TypeAlias

import torch
from torch import Tensor, nn
from tqdm import tqdm

from msdec.engine.devices import torch_threads
from msdec.engine.threads import thread_count
from msdec.errors import SettingsError
from msdec.pipeline.executors.threads import Threads
from msdec.pipeline.executors.window import in_order
from msdec.pipeline.signals import deferred_stop, stop_for
from msdec.train import outputs
from msdec.train.checkpoint import Checkpoint, save_checkpoint
from msdec.train.optimiser import Optimiser
from msdec.train.progress import Progress, Record, mean_of
from msdec.train.ranks import Ranks, join_ranks
from msdec.train.run import Run
from msdec.train.sources import Report
from msdec.train.task import Task

MakeTask: TypeAlias = Callable[[Ranks, Checkpoint | None], Task]

_CHECK_EVERY = 20  # steps; looking at the weights makes the host wait for a GPU
_LINE_EVERY = 60  # seconds between lines of progress, where there is no terminal for a bar
_MOST_CUTTERS = 4  # threads; more would only contend for the interpreter
_BAR = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"


def fit(name: str, make_task: MakeTask, run: Run, report: Report) -> Progress | None:
    """Train until the budget is spent, and keep the best weights so far in `run.output`.

    Args:
        name: That of the task.
        make_task: Is given this process's rank, and any checkpoint that the run continues from.

    Returns:
        The run's progress, on the first rank alone.
    """
    with torch_threads(thread_count(run.threads)), join_ranks(run.device) as ranks:
        report = report if ranks.rank == 0 else lambda _: None
        earlier = Checkpoint.read(run.checkpoint, name) if run.resume and run.checkpoint.exists() else None
        if run.resumes_from_output:
            report(f"there is no checkpoint, so training starts again from {run.output}")
        progress = _Loop(make_task(ranks, earlier), run, ranks, earlier, report).finish()
        return progress if ranks.rank == 0 else None


class _Loop:
    def __init__(self, task: Task, run: Run, ranks: Ranks, earlier: Checkpoint | None, report: Report) -> None:
        self._task, self._run, self._ranks, self._report = task, run, ranks, report
        self._had_output = run.output.exists()
        if earlier:
            self._optimiser, self._progress = earlier.restore(task, run.learning_rate)
            if self._progress.validation != task.images.digest:
                report(
                    "the checkpoint was not scored on these validation pictures, so its best weights are scored again"
                )
                self._take_as_start(self._best_module(self._progress))
        else:
            self._optimiser = Optimiser(task.module, run.learning_rate or task.learning_rate)
            self._progress = Progress()
            self._validate(self._progress, None)
            self._take_as_start(task.module)
        ranks.agree(0)  # every rank has read what the first will now replace
        if ranks.rank == 0 and not earlier:
            outputs.keep_previous(run, report)
        self._save()

    def finish(self) -> Progress:
        task, run, progress = self._task, self._run, self._progress
        cutters = Threads(min(thread_count(run.threads), _MOST_CUTTERS))
        ahead = in_order(cutters, lambda step, _: task.batch(step), count(progress.step))
        with closing(ahead), deferred_stop() as signals:
            if not self._train((future.result() for _, future in ahead), signals):
                self._save_interrupted()
                stop_for(signals[0] if signals else signal.SIGINT)  # or another rank has had one
        if self._ranks.rank == 0:
            task.illustrate(self._best_module(progress), run.comparison)
            outputs.write_curve(run.curve, progress, task)
            seen, images = task.images_seen(progress.step), len(task.images.training)
            self._report(f"{progress.step:,} steps took their crops from {seen:,} of {images:,} training images")
        if not task.has_gained(progress):
            outcome = "is left as it was" if self._had_output else "holds the starting weights"
            self._report(f"training did not improve on its start, so {run.output} {outcome}")
        return progress

    def _train(self, batches: Iterator[object], signals: list[int]) -> bool:
        """Take steps until the budget is spent. Returns False if interrupted before that."""
        run, progress = self._run, self._progress
        began = time.monotonic() - progress.seconds
        core_began = time.process_time() - progress.core_seconds
        done, told_at, losses = run.share_done(progress.step, progress.seconds), progress.seconds, []
        with tqdm(total=1, initial=min(done, 1), bar_format=_BAR, disable=self._ranks.rank > 0 or None) as bar:
            while done < 1:
                losses.append(self._step(next(batches), done))
                progress.step += 1
                progress.seconds, stops = self._ranks.agree(time.monotonic() - began, bool(signals))
                progress.core_seconds = time.process_time() - core_began
                done = run.share_done(progress.step, progress.seconds)
                is_due = progress.step % run.validate_every == 0 or done >= 1
                if is_due or stops or progress.step % _CHECK_EVERY == 0:
                    self._check_finite()
                if is_due:
                    self._validate(progress, torch.stack(losses).mean().item())
                    self._save()
                    losses.clear()
                if stops:
                    break
                bar.set_postfix_str(self._standing(), refresh=False)
                bar.update(min(done, 1) - bar.n)
                if bar.disable and (is_due or progress.seconds - told_at >= _LINE_EVERY):
                    self._report(f"{min(done, 1):.0%}, {self._standing()}")
                    told_at = progress.seconds
        return done >= 1

    def _step(self, batch: object, done: float) -> Tensor:
        terms = []
        for term in self._task.losses(batch):
            term.backward()
            terms.append(term.detach())
        self._ranks.average_gradients(self._task.module)
        self._optimiser.step(self._progress.step, done)
        return torch.stack(terms).mean()

    def _check_finite(self) -> None:
        """A loss of NaN on any rank spoils the weights of all, so they stop together."""
        if not torch.stack([it.isfinite().all() for it in self._task.module.parameters()]).all():
            raise SettingsError(
                f"the loss became NaN by step {self._progress.step}; {self._run.output} keeps the best weights "
                "before that. Add --resume and a lower --learning-rate to continue from the last checkpoint"
            )

    def _take_as_start(self, module: nn.Module) -> None:
        progress = self._progress
        progress.validation, progress.baseline = self._task.images.digest, self._task.baseline()
        progress.start = self._task.scores(module) if progress.step else dict(progress.best)
        progress.best = dict(progress.start)

    def _validate(self, progress: Progress, loss: float | None) -> None:
        task = self._task
        scores = task.scores(task.module)
        progress.records.append(Record(progress.step, progress.seconds, progress.core_seconds, loss, mean_of(scores)))
        better = [it for it in scores if task.keeps_latest or it not in progress.best or scores[it] > progress.best[it]]
        for part in better:
            progress.best[part], progress.best_steps[part] = scores[part], progress.step
        for name, tensor in task.module.state_dict().items():
            if task.part_of(name) in better or name not in progress.best_weights:
                progress.best_weights[name] = tensor.detach().clone()

    def _standing(self) -> str:
        progress = self._progress
        others = f"start {mean_of(progress.start):.2f}, {self._task.baseline_name} {mean_of(progress.baseline):.2f}"
        return f"step {progress.step}, last validation {progress.records[-1].psnr:.2f} dB ({others})"

    def _best_module(self, progress: Progress) -> nn.Module:
        best = copy.deepcopy(self._task.module)
        best.load_state_dict(progress.best_weights)
        return best

    def _save(self) -> None:
        """The checkpoint goes first: the other two files follow from it, and a resumed run writes them again."""
        if self._ranks.rank == 0:
            save_checkpoint(self._run.checkpoint, self._task, self._optimiser, self._progress)
            self._save_output(self._progress)
            outputs.write_log(self._run.log, self._progress, self._task)

    def _save_output(self, progress: Progress) -> None:
        """Write the best weights. Starting weights never overwrite a file, which may hold trained ones."""
        if self._task.has_gained(progress) or not self._run.output.exists():
            self._task.save(self._best_module(progress), progress, self._run.output)

    def _save_interrupted(self) -> None:
        """Keep this last validation out of the checkpoint, so that resuming gives the same result."""
        self._save()
        if self._ranks.rank == 0:
            self._validate(last := copy.deepcopy(self._progress), None)
            self._save_output(last)
            self._report(f"saved at step {last.step}; --resume continues from there")
