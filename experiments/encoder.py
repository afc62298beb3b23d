"""A frozen pretrained encoder under a trainable head, with a cap on the loss of urgent messages.

Agents sort short maintenance messages, made from templates, into urgent and routine. The test
messages use phrases that no agent has seen. The encoder, sentence-transformers/all-MiniLM-L6-v2
(Apache 2.0, 90 MB), is downloaded from Hugging Face. `--tiny` uses a small random BERT instead.
"""

import gc
import itertools
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import nn
from transformers import AutoModel, AutoTokenizer, BertConfig, BertModel

import torchpenal as tp
from experiments import common

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
CAP = 0.1
THINGS = ("pump", "boiler", "lift", "generator")
# Routine phrases, then urgent ones.
TRAINING = (
    ("works well", "was cleaned", "is running normally", "got new paint", "passed its check"),
    ("is on fire", "has broken down", "is leaking gas"),
)
TEST = (
    ("looks fine", "was polished", "is in good order"),
    ("has exploded", "is smoking", "failed"),
)


class Classifier(nn.Module):
    def __init__(self, encoder: nn.Module) -> None:
        super().__init__()
        self.encoder = encoder.requires_grad_(False).eval()
        self.head = nn.Linear(encoder.config.hidden_size, 2)

    def forward(self, ids):
        present = (ids != self.encoder.config.pad_token_id)[..., None].float()
        # transformers branches on the values of a 2-D mask, which vmap cannot follow.
        mask = (1 - present.mT[:, None]) * torch.finfo(present.dtype).min
        tokens = self.encoder(ids, attention_mask=mask).last_hidden_state
        return self.head((tokens * present).sum(1) / present.sum(1))


def classifier(options) -> Classifier:
    settings = {"attn_implementation": "eager"}
    if options.tiny:
        sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2}
        config = BertConfig(vocab_size=128, num_hidden_layers=1, **sizes, **settings)
        encoder = BertModel(config)
    else:
        encoder = AutoModel.from_pretrained(ENCODER, **settings)
    return Classifier(encoder).to(options.device)


def messages(phrases, options):
    """Token numbers, padded with zeros, and labels."""
    texts, labels = [], []
    for label, endings in enumerate(phrases):
        for thing, ending in itertools.product(THINGS, endings):
            texts.append(f"the {thing} {ending}")
            labels.append(label)
    if options.tiny:
        rows = [list(text.encode()) for text in texts]
    else:
        rows = AutoTokenizer.from_pretrained(ENCODER)(texts)["input_ids"]
    ids = nn.utils.rnn.pad_sequence([torch.tensor(row) for row in rows], batch_first=True)
    return ids.to(options.device), torch.tensor(labels, device=options.device)


def cost(model, batch):
    ids, y = batch
    return F.cross_entropy(model(ids), y) + 0.05 * model.head.weight.square().sum()


def parts(template, num_agents):
    """The agents, the network and the problem."""
    problem = tp.Problem(cost, [tp.constraints.class_loss(CAP, classes=1, name="urgent_loss")])
    return tp.Agents(template, num_agents), tp.Network(tp.topologies.ring(num_agents)), problem


def live_megabytes() -> float:
    """The storage of every tensor that Python can reach, so that no copy goes uncounted."""
    gc.collect()
    tensors = [t for t in gc.get_objects() if type(t) in (torch.Tensor, nn.Parameter)]
    storages = {}
    for tensor in tensors:
        try:
            storage = tensor.untyped_storage()
            storages[storage.data_ptr()] = 0 if tensor.is_meta else storage.nbytes()
        except RuntimeError:  # sparse tensors, like the network's, have no single storage
            continue
    return sum(storages.values()) / 1e6


def megabytes_after_a_round(template, num_agents, x, y) -> float:
    before = live_megabytes()
    method = tp.PenalizedDiffusion(*parts(template, num_agents), lr=0.01, eta=1)
    rows = torch.arange(num_agents)[:, None] % len(x)
    method.step((x[rows], y[rows]))
    return live_megabytes() - before


def draw(model_size, memory, urgent_losses, options) -> None:
    figure, (sizes, caps) = common.subplots(1, 2)
    counts = list(memory)
    sizes.loglog(counts, list(memory.values()), "o-", label="measured")
    sizes.loglog(counts, [n * model_size for n in counts], "--", label="a whole copy an agent")
    sizes.set(xlabel="agents", ylabel="live tensors (MB)", title="Memory after a round")
    sizes.set_xticks(counts, map(str, counts))
    sizes.set_xticks([], minor=True)
    sizes.legend()
    caps.semilogy(list(urgent_losses), list(urgent_losses.values()), "o-", label="worst agent")
    caps.axhline(CAP, color="black", linestyle=":", label="cap")
    caps.set(xlabel="round", ylabel="loss on urgent messages", title="The agents' average model")
    caps.legend()
    common.save_figure(figure, options, "encoder")


def main(argv: Sequence[str] | None = None) -> None:
    options = common.parse(common.parser("encoder", __doc__), argv)
    counts, steps = ((2, 4), 2) if options.tiny else ((1, 4, 16, 64), 100)
    (x, y), (test_x, test_y) = messages(TRAINING, options), messages(TEST, options)
    template = classifier(options)
    memory = {count: megabytes_after_a_round(template, count, x, y) for count in counts}
    for count, megabytes in memory.items():
        print(f"{count:3} agents: {megabytes:.1f} MB of live tensors", flush=True)

    shards = [(x[rows], y[rows]) for rows in tp.partition.iid(len(x), 4, seed=options.seed)]
    method, urgent_losses = tp.ExactDiffusion(*parts(template, len(shards))), {}

    @torch.no_grad()
    def worst_urgent_loss(model):
        return max(
            float(F.cross_entropy(model(i[y == 1]), y[y == 1])) for i, y in shards if y.any()
        )

    def measure(round):
        if round % 10 == 0:
            urgent_losses[round] = worst_urgent_loss(method.agents.average())

    report = tp.fit(
        method,
        tp.AgentData(shards),
        steps=steps,
        callback=measure,
        log_dir=options.out / "exact",
        log_every=25,
    )
    urgent_losses[steps] = worst_urgent_loss(report.model)
    model_size = sum(p.nbytes for p in report.model.parameters()) / 1e6
    right = report.model(test_x).argmax(1) == test_y
    print(f"One whole model: {model_size:.1f} MB\n\n{report}\n")
    print(f"Largest loss on urgent messages: {urgent_losses[steps]:.4f}, with a cap of {CAP}")
    print(f"Accuracy on {len(right)} messages with new phrases: {right.float().mean():.3f}")
    draw(model_size, memory, urgent_losses, options)


if __name__ == "__main__":
    main()
