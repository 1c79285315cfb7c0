"""Train, save and reopen networks of braindecode and TorchEEG, on a little simulated data.

    python benchmarks/library_networks.py [NAME…]

It shows that they run, and not how well they score. Neither library is a dependency of eegemo.

Each of `NETWORKS` gave the run's probabilities after it was opened again, with braindecode 1.8.1
and TorchEEG 1.1.3. TorchEEG's GRU and LSTM train, but keep their dropout on in testing, so their
answers do not repeat. Its ATCNet and MTCNN raise errors under PyTorch 2.13.

Both libraries were installed with `pip install --no-deps`, and torchaudio's compiled libraries were
removed. `torcheeg.models` imports `torch_scatter` for RGNN alone, so a file `torch_scatter.py` that
holds `scatter_add = None` stood in for that package. TorchEEG itself was not changed.
"""

import contextlib
import io
import sys
import tempfile
import warnings

import numpy as np

import eegemo

DATA = "dataset.n_subjects=2 dataset.n_trials=4 dataset.seconds=8 channels=emotion8 split=loso"
RUN = "split.only_fold=1 save=all model.epochs=1 model.patience=null report=false"
RAW = "feature=raw window.seconds=4"
NETWORKS = {
    ("braindecode", RAW): "ATCNet AttentionBaseNet BIOT ContraWR CTNet Deep4Net "
    "EEGConformer EEGInceptionERP EEGITNet EEGNet EEGNeX EEGSimpleConv EEGTCNet FBCNet "
    "MSVTNet SCCNet ShallowFBCSPNet SincShallowNet SPARCNet TSception",
    ("braindecode", f"{RAW} preprocess.sfreq=200"): "CBraMod Labram",
    ("torcheeg", RAW): "ArjunViT CSPNet EEGNet FBCNet LMDA TCNet TSCeption VanillaTransformer",
    ("torcheeg", "feature=de"): "CCNN DGCNN FBCCNN",
}


def try_network(path: str, words: str) -> str:
    """Return the input that the network was given, once its saved model repeats the run."""
    with tempfile.TemporaryDirectory() as out:
        keys = [*f"{DATA} {RUN} {words}".split(), "model=module", f"model.network._target_={path}"]
        experiment = eegemo.configure(*keys, f"out={out}")
        run = eegemo.evaluate(experiment)
        model = eegemo.load_model(run.models[0], network=path)
    trial = next(iter(experiment.dataset.read(experiment.dataset.sources()[0])))
    answers = model.predict(trial.signal, baseline=trial.baseline).filter(like="p_")
    tested = run.predictions.filter(like="p_")[: len(answers)]
    np.testing.assert_allclose(answers, tested, atol=1e-3)
    return f"ran, on windows shaped {model.classifier.network.shape}"


def main(chosen: list[str]) -> None:
    warnings.simplefilter("ignore")
    for (library, words), names in NETWORKS.items():
        for name in [name for name in names.split() if name in chosen or not chosen]:
            try:
                with contextlib.redirect_stderr(io.StringIO()):
                    outcome = try_network(f"{library}.models.{name}", words)
            except (eegemo.UserError, AssertionError, RuntimeError) as error:
                outcome = f"FAILED: {error}"
            print(f"{library}.models.{name}: {outcome}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
