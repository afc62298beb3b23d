"""Four support desks adapt a pretrained encoder with LoRA, and must not miss a lost card."""

import argparse
import copy
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import torch
import torch.nn.functional as F
from torch import nn
from transformers import AutoModel, AutoTokenizer

import torchpenal as tp

DATA = """the folder with Banking77's train.csv and test.csv, from
https://github.com/PolyAI-LDN/task-specific-datasets (Casanueva and others, CC BY 4.0)"""
URGENT = ["lost_or_stolen_card", "lost_or_stolen_phone"]
AGENTS, RANK, TOKENS = 4, 4, 16
WANTED, PROVABLE = 0.95, 0.9  # even with no miss, these recalls take 45 and 22 messages to show


class LoRA(nn.Module):
    """A frozen linear layer, plus a trainable update of low rank that starts at zero."""

    def __init__(self, frozen):
        super().__init__()
        self.frozen = frozen
        self.down = nn.Linear(frozen.in_features, RANK, bias=False)
        self.up = nn.Linear(RANK, frozen.out_features, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, x):
        return self.frozen(x) + self.up(self.down(x))


class Classifier(nn.Module):
    """The encoder's last layer with LoRA on its queries and values, and a linear head."""

    def __init__(self, last_layer, num_classes):
        super().__init__()
        self.encoder = copy.deepcopy(last_layer)
        attention = self.encoder.layer[0].attention.self
        attention.query, attention.value = LoRA(attention.query), LoRA(attention.value)
        self.head = nn.Linear(last_layer.config.hidden_size, num_classes)

    def forward(self, states):
        present = (states != 0).any(-1, keepdim=True).float()  # padding is all zeros
        mask = (1 - present.mT[:, None]) * torch.finfo(states.dtype).min
        tokens = self.encoder(states, attention_mask=mask).last_hidden_state
        return self.head((tokens * present).sum(1) / present.sum(1))


def prepare(tables, intents, name):
    """The last layer, and each table's short messages as (that layer's input, intent).

    The layers below it never change, so each message passes through them only once.
    """
    tokenizer = AutoTokenizer.from_pretrained(name)
    lower = AutoModel.from_pretrained(name, attn_implementation="eager").requires_grad_(False)
    last = copy.deepcopy(lower.encoder)
    lower.encoder.layer, last.layer = lower.encoder.layer[:-1], last.layer[-1:]

    def encode(texts):
        batch = tokenizer(list(texts), padding="max_length", max_length=TOKENS, return_tensors="pt")
        return lower(**batch).last_hidden_state * batch["attention_mask"][..., None]

    sets = []
    for table in tables:
        table = table[table.category.isin(intents)]
        table = table[[len(ids) <= TOKENS for ids in tokenizer(list(table.text))["input_ids"]]]
        states = torch.cat([encode(table.text.iloc[i : i + 64]) for i in range(0, len(table), 64)])
        sets.append((states, torch.tensor([intents.index(c) for c in table.category])))
    return last, *sets


def cost(model, batch):
    states, y = batch
    return F.cross_entropy(model(states), y)


def train(model, data, bound, rounds, **options):
    # The urgent intents are classes 0 and 1. Each is bounded over all the desks' messages.
    where = dict(classes=[0, 1], pooled=True, data=data)
    problem = tp.Problem(cost, [tp.constraints.recall(bound, **where)] if bound else [])
    agents = tp.Agents(model, AGENTS)  # frozen weights are stored once, and never sent
    method = tp.AdamDiffusion(agents, tp.Network(tp.topologies.ring(AGENTS)), problem, lr=0.01)
    report = tp.fit(method, data, steps=rounds, **options)
    print(f"{agents.weight.shape[1]:,} trainable parameters\n{report}\n")
    return report.model


@torch.no_grad()
def measure(model, states, y):
    guess = torch.cat([model(part).argmax(1) for part in states.split(64)])
    hits = {f"Recall,\n{name}": guess[y == c] == c for c, name in enumerate(URGENT)}
    hits |= {"Precision,\nboth intents": (guess == y)[guess < 2], "Accuracy": guess == y}
    return {name: hit.double().mean().item() for name, hit in hits.items()}


def draw(results, path):
    figure, axes = plt.subplots(figsize=(10, 3.4), layout="constrained")
    results.plot.bar(ax=axes, title="Test messages", legend=False, rot=0, width=0.8)
    axes.hlines([WANTED, PROVABLE], -0.5, 1.5, color="black", linestyle="--", linewidth=1)
    for bars in axes.containers:
        axes.bar_label(bars, fmt="%.3f", label_type="center", color="white")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=130)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, metavar="PATH", help=DATA)
    parser.add_argument("--encoder", default="sentence-transformers/all-MiniLM-L6-v2")
    parser.add_argument("--rounds", type=int, default=120)
    parser.add_argument("--figure", default="lora.png")
    options = parser.parse_args(argv)
    torch.manual_seed(0)
    try:
        paths = [options.data / "train.csv", options.data / "test.csv"]
        tables = [pd.read_csv(path, usecols=["text", "category"]) for path in paths]
    except (OSError, ValueError) as error:
        parser.error(f"{error}. --data is {DATA}")

    intents = URGENT + sorted({c for c in tables[0].category if "card" in c} - set(URGENT))
    last_layer, (states, y), test = prepare(tables, intents, options.encoder)
    print(f"{len(y)} training and {len(test[1])} test messages, in {len(intents)} intents")
    shards = [(states[i], y[i]) for i in tp.partition.iid(len(y), AGENTS)]
    start, rounds = Classifier(last_layer, len(intents)), options.rounds
    models = {
        name: train(start, tp.AgentData(shards, batch_size=16), bound, rounds)
        for name, bound in [("Unconstrained", None), (f"{WANTED}, training bound alone", WANTED)]
    }
    for bound in (WANTED, PROVABLE):
        data, held_out = tp.AgentData(shards, batch_size=16).split(0.4)
        models[f"{bound}, validated"] = train(start, data, bound, rounds, validation_data=held_out)
    results = pd.DataFrame({name: measure(model, *test) for name, model in models.items()})
    print(results.rename(lambda name: name.replace("\n", " ")).round(3).to_string())
    draw(results, options.figure)


if __name__ == "__main__":
    main()
