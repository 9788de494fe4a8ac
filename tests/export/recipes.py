"""What people do with a Hugging Face model. `test_recipes.py` runs this where fz cannot be imported.

Each `check_` function gets one export. The last line of the output maps each check on each export to its failure.
"""

import contextlib
import copy
import io
import json
import pickle
import random
import re
import sys
import tempfile
import traceback
import unicodedata
import warnings
from pathlib import Path

import datasets
import peft
import pytest
import torch
import trl
from lm_eval.api.instance import Instance
from lm_eval.models.huggingface import HFLM
from transformers import (
    AddedToken,
    AutoModelForCausalLM,
    AutoTokenizer,
    DataCollatorForLanguageModeling,
    DataCollatorForSeq2Seq,
    TextIteratorStreamer,
    TextStreamer,
    Trainer,
    TrainingArguments,
    pipeline,
)

SEP = 1
TEMPLATE = (
    "{% for message in messages %}{% if message.role == 'user' %}Q: {{ message.content }}\nA:"
    "{% else %}{% generation %} {{ message.content }}{{ eos_token }}{% endgeneration %}{% endif %}{% endfor %}"
)
CHATS = [("Name?", "None."), ("Get the total", "Result is 7"), ("Café", "Yes")]
PROMPTS = ["x", "def getName(value):\n1234", "Return 1"]
BLANK_LINES = "if A:\n \n \n \n \nÉÉ\n\n\n\n\t\n\t\n\t\n中文\n        Return.\n\r\n\r\n\r\nOK"


class Export:
    def __init__(self, folder, expected):
        self.folder, self.expected = folder, expected
        self.model = AutoModelForCausalLM.from_pretrained(folder, trust_remote_code="compound" in folder)
        self._tokenizer = self.load()
        self.has_operators = "\ue000" in self._tokenizer.get_vocab()

    def load(self, **options):
        return AutoTokenizer.from_pretrained(self.folder, trust_remote_code=True, **options)

    def tokenizer(self):
        return copy.deepcopy(self._tokenizer)

    def unpadded_loss(self, rows):
        losses = [self.model(torch.tensor([row]), labels=torch.tensor([row])).loss * (len(row) - 1) for row in rows]
        return sum(losses).item() / sum(len(row) - 1 for row in rows)

    def say(self, prompt_ids, ids, **options):
        """Generate after the prompt, with a model that is made to choose `ids`."""

        def script(input_ids, scores):
            scores = torch.full_like(scores, -torch.inf)
            scores[:, ids[input_ids.shape[1] - len(prompt_ids)]] = 0
            return scores

        output = self.model.generate(
            torch.tensor([prompt_ids]), max_new_tokens=len(ids), logits_processor=[script], **options
        )
        return output[0, len(prompt_ids) :].tolist()


def saved_and_loaded(tokenizer):
    with tempfile.TemporaryDirectory() as folder:
        tokenizer.save_pretrained(folder)
        return AutoTokenizer.from_pretrained(folder, trust_remote_code=True)


def chat(question, answer=None):
    return [{"role": "user", "content": question}] + [{"role": "assistant", "content": answer}] * bool(answer)


def check_ids_text_and_logits_are_those_of_the_run(export):
    texts, ids = export.expected["texts"], export.expected["ids"]
    for tokenizer in (saved_and_loaded(export.tokenizer()), pickle.loads(pickle.dumps(export.tokenizer()))):
        assert tokenizer(texts).input_ids == ids
        assert tokenizer.batch_decode(ids) == [unicodedata.normalize("NFC", text) for text in texts]
    assert export.model(torch.tensor([ids[0][:8]])).logits[0, -1].tolist() == export.expected["logits"]
    assert sorted(tokenizer.get_vocab().values()) == list(range(export.model.config.vocab_size))


def check_added_tokens_are_produced_also_after_saving(export):
    tokenizer = export.tokenizer()
    size, plain = len(tokenizer), export.tokenizer().encode
    assert tokenizer.add_tokens(["NewWord", AddedToken("<Tight>", lstrip=True, rstrip=True)]) == 2
    assert tokenizer.add_special_tokens({"additional_special_tokens": ["<|End|>"]}) == 1
    text, ids = "A NewWord\n <Tight> Café<|End|>", [*plain("A "), size, size + 1, *plain("Café"), size + 2]
    for each in (tokenizer, saved_and_loaded(tokenizer)):
        assert each.encode(text) == ids
        assert each.convert_tokens_to_ids(each.tokenize(text)) == ids
        assert each.decode(ids) == "A NewWord<Tight>Café<|End|>"
        assert each.decode(ids, skip_special_tokens=True) == "A NewWord<Tight>Café"
        assert each.encode("NewWord<|End|>", split_special_tokens=True) == [size, *plain("<|End|>")]
        assert each(text, return_offsets_mapping=True).offset_mapping[-1] == (23, 30)


def check_adding_a_known_word_keeps_its_capital(export):
    tokenizer = export.tokenizer()
    ids = tokenizer.encode("E")
    assert tokenizer.add_tokens("e") == 0
    assert tokenizer.decode(ids) == "E"


def check_sep_is_a_token_only_where_that_is_meant(export):
    tokenizer = export.tokenizer()
    literal = tokenizer.encode("a [SEP]")
    assert SEP not in literal
    assert tokenizer.encode(f"{tokenizer.bos_token}a [SEP]{tokenizer.eos_token}") == [SEP, *literal, SEP]
    assert SEP not in saved_and_loaded(export.load(split_special_tokens=True)).encode(tokenizer.eos_token)
    assert saved_and_loaded(export.load(add_eos_token=True)).encode("a") == [*tokenizer.encode("a"), SEP]


def check_a_chat_template_ends_with_the_token(export):
    tokenizer = export.tokenizer()
    tokenizer.chat_template = TEMPLATE
    messages = chat("Why [SEP]?", "So")
    ids = [*tokenizer.encode("Q: Why [SEP]?\nA: So", split_special_tokens=True), SEP]
    for each in (tokenizer, saved_and_loaded(tokenizer)):
        assert each.apply_chat_template(messages)["input_ids"] == ids
        assert each.apply_chat_template([messages] * 2, return_tensors="pt")["input_ids"].tolist() == [ids] * 2
        text = each.apply_chat_template(messages, tokenize=False)
        assert text == "Q: Why [SEP]?\nA: So<|fz_sep|>"
        assert each(text).input_ids == ids


def is_refused_by_old_transformers(tokenizer, option):
    if hasattr(tokenizer, "sanitize_control_tokens"):
        return False
    with pytest.raises(Exception, match=f"`{option}` is not supported by this old"):
        tokenizer.apply_chat_template(chat("Q", "A"), chat_template=TEMPLATE, **{option: True})
    return True


def check_sanitizing_keeps_a_messages_special_tokens_as_text(export):
    tokenizer = export.tokenizer()
    if is_refused_by_old_transformers(tokenizer, "sanitize_control_tokens"):
        return
    tokenizer.add_special_tokens({"additional_special_tokens": ["<|End|>"]})
    messages = chat("<|End|> [SEP]", "So")
    ids = tokenizer.apply_chat_template(messages, chat_template=TEMPLATE, sanitize_control_tokens=True)["input_ids"]
    assert tokenizer.decode(ids, skip_special_tokens=True) == "Q: <|End|> [SEP]\nA: So"
    assert ids[-1] == SEP


def check_the_assistants_mask_covers_the_answer_with_its_operators(export):
    tokenizer = export.tokenizer()
    if is_refused_by_old_transformers(tokenizer, "return_assistant_tokens_mask"):
        return
    template = "{{ messages[0].content }}\n{% generation %}{{ messages[1].content }}{% endgeneration %}{{ '\\n' * 3 }}Z"
    found = tokenizer.apply_chat_template(
        chat("Q", "Éé OK."), chat_template=template, return_assistant_tokens_mask=True
    )
    answer = [index for index, masked in zip(found.input_ids, found.assistant_masks, strict=True) if masked]
    assert tokenizer.decode(answer) in ("Éé OK.", "Éé OK.\n", "Éé OK.\n\n", "Éé OK.\n\n\n")


def check_stop_strings_stop_or_name_what_does(export):
    tokenizer = export.tokenizer()
    prompt = tokenizer.encode("User:\n")
    for start, stop in [("a user:\nUser:", "User:"), ("a\n\nb ####", "####"), ("1 ☃", "☃")]:
        ids = tokenizer.encode(start + "1 more")
        stopped = export.say(prompt, ids, stopping_criteria=tokenizer.stopping_criteria([stop, "never"]))
        assert tokenizer.decode(stopped) == start
        if export.has_operators:
            with pytest.raises(ValueError, match=r"not supported.*tokenizer\.stopping_criteria"):
                export.say(prompt, ids, stop_strings=[stop], tokenizer=tokenizer)
        else:
            assert export.say(prompt, ids, stop_strings=[stop], tokenizer=tokenizer) == stopped


def check_token_healing_works_on_a_small_word(export):
    tokenizer = export.tokenizer()
    inputs = tokenizer("def get", return_tensors="pt")
    output = export.model.generate(**inputs, token_healing=True, tokenizer=tokenizer, max_new_tokens=1)
    assert tokenizer.decode(output[0]).startswith("def get")


def check_what_is_streamed_adds_up_to_the_whole(export):
    tokenizer, rng = export.tokenizer(), random.Random(0)
    rows = [tokenizer.encode(BLANK_LINES), *(ids[:150] for ids in tokenizer(export.expected["texts"]).input_ids)]
    size = len(getattr(export.model.config, "part_layout", [1]))  # a compound's logits keep the parts in order
    positions = [rows[0][at : at + size] for at in range(0, len(rows[0]), size)] + [[0] * size, [SEP] * size]
    rows += [[token for own in rng.choices(positions, k=40) for token in own] for _ in range(10)]
    for ids in rows:
        for step in (1, 3 * size):  # assisted decoding hands over several tokens at once
            streamer = TextIteratorStreamer(tokenizer, skip_special_tokens=step == 1)
            for part in torch.tensor(ids).split(step):
                streamer.put(part)
            streamer.end()
            texts = "".join(streamer), tokenizer.decode(ids, skip_special_tokens=step == 1)
            streamed, whole = (text.removesuffix("\ufffd") for text in texts)  # the mark of a cut inside a character
            assert streamed == whole
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        text = "A\n \n \n \nB"
        export.say([SEP], tokenizer.encode(text), streamer=TextStreamer(tokenizer, skip_prompt=True))
    assert printed.getvalue() == text + "\n"


def check_offsets_give_each_token_its_span(export):
    tokenizer = export.tokenizer()
    text = "1É2e\u03013☃4" + "#" * 40 + "5"  # digits stand alone, so each span between them is known
    encoded = tokenizer(
        [text, "1"], return_offsets_mapping=True, padding=True, padding_side="right", return_tensors="pt"
    )
    spans = list(map(tuple, encoded.offset_mapping[0].tolist()))
    assert list(dict.fromkeys(spans))[:7] == [(0, 1), (1, 2), (2, 3), (3, 5), (5, 6), (6, 7), (7, 8)]
    assert {place for start, end in spans[spans.index((7, 8)) + 1 : -1] for place in range(start, end)} == {
        *range(8, 48)
    }
    assert spans[-1] == (48, 49)
    assert encoded.offset_mapping[1].tolist() == [[0, 1]] + [[0, 0]] * (len(spans) - 1)


def check_long_texts_overflow_into_windows(export):
    tokenizer, text, ids = export.tokenizer(), export.expected["texts"][2], export.expected["ids"][2]
    windows = tokenizer([text, "1"], truncation=True, max_length=8, return_overflowing_tokens=True)
    assert windows.input_ids[:-1] == [ids[start : start + 8] for start in range(0, len(ids), 8)]
    assert windows.overflow_to_sample_mapping[-2:] == [0, 1]


def check_the_stock_collators_give_the_unpadded_loss(export):
    tokenizer = export.tokenizer()
    rows = tokenizer(PROMPTS[1:]).input_ids
    language = DataCollatorForLanguageModeling(tokenizer, mlm=False)
    ways = [
        lambda: language([{"input_ids": row} for row in rows]),
        lambda: language(rows),
        lambda: language(tokenizer(PROMPTS[1:], padding=True).input_ids),
        lambda: language(tokenizer(PROMPTS[1:], padding="max_length", max_length=47).input_ids),
        lambda: DataCollatorForSeq2Seq(tokenizer)([{"input_ids": row, "labels": row} for row in rows]),
    ]
    for collate in ways:
        assert export.model(**collate()).loss.item() == pytest.approx(export.unpadded_loss(rows), rel=1e-5)


def check_a_batch_generates_what_each_prompt_does(export):
    tokenizer = export.load()
    options = {"max_new_tokens": 3, "min_new_tokens": 3, "output_logits": True, "return_dict_in_generate": True}
    batch = export.model.generate(**tokenizer(PROMPTS, padding=True, return_tensors="pt"), **options)
    texts = []
    for row, prompt in enumerate(PROMPTS):
        alone = export.model.generate(**tokenizer(prompt, return_tensors="pt"), **options)
        torch.testing.assert_close(batch.logits[-1][row], alone.logits[-1][0], atol=1e-4, rtol=0)
        texts.append(prompt + tokenizer.decode(alone.sequences[0, -3:]))
    generate = pipeline("text-generation", export.model, tokenizer=tokenizer, device="cpu")
    outputs = generate(PROMPTS, max_new_tokens=3, min_new_tokens=3, do_sample=False, batch_size=3)
    assert [output[0]["generated_text"] for output in outputs] == texts


def check_the_constraint_lets_added_tokens_stand_between_pieces(export):
    tokenizer = export.tokenizer()
    tokenizer.add_special_tokens({"eos_token": "<|End|>"})
    end, scores = tokenizer.eos_token_id, torch.zeros(1, len(tokenizer) + 1)
    for ids, is_allowed in [(tokenizer.encode("a<|End|>"), True), (tokenizer.encode("☃")[:1], False)]:
        allowed = tokenizer.grammar_constraint()(torch.tensor([ids]), scores)[0].isfinite()
        assert allowed[end:].tolist() == [is_allowed, False]


def check_sampling_under_the_constraint_gives_a_whole_stream(export):
    tokenizer = export.tokenizer()
    torch.manual_seed(0)
    options = {"do_sample": True, "top_k": 0, "max_length": 30, "logits_processor": [tokenizer.grammar_constraint(30)]}
    [row] = export.model.generate(**tokenizer("H", return_tensors="pt"), **options).tolist()
    assert tokenizer._fz.decode(row, errors="strict").startswith("H")


def check_after_fine_tuning_it_ends_its_answer(export):
    for new_end in ("<|End|>",) if "modern" in export.folder else (None,):
        model, tokenizer = copy.deepcopy(export.model), export.load()
        # In `compound` a colon would be a part of the answer's first position, so there a token ends the prompt.
        tokenizer.chat_template = TEMPLATE.replace("A:", "{{ bos_token }}") if "compound" in export.folder else TEMPLATE
        if new_end:
            tokenizer.add_special_tokens({"eos_token": new_end})
            model.resize_token_embeddings(len(tokenizer), mean_resizing=False)
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="torch")
            options = {"max_steps": 120, "learning_rate": 0.01, "lr_scheduler_type": "constant", "use_cpu": True}
            Trainer(
                model,
                TrainingArguments(folder, disable_tqdm=True, **options),
                DataCollatorForLanguageModeling(tokenizer, mlm=False),
                [tokenizer.apply_chat_template(chat(*pair)) for pair in CHATS],
                processing_class=tokenizer,
            ).train()
            tuned = pipeline("text-generation", f"{folder}/checkpoint-120", trust_remote_code=True, device="cpu")
        for question, answer in CHATS:
            [reply] = tuned(chat(question), max_new_tokens=24, do_sample=False, skip_special_tokens=False)
            assert reply["generated_text"][-1]["content"] == f" {answer}{new_end or '<|fz_sep|>'}", reply


def check_what_is_not_supported_says_so(export):
    tokenizer = export.tokenizer()
    for attempt in [
        lambda: export.load(add_prefix_space=True),
        lambda: tokenizer("a", add_prefix_space=True),
        lambda: tokenizer.decode([300], spaces_between_special_tokens=True),
        lambda: tokenizer.prepare_for_model([300], return_offsets_mapping=True),
        lambda: tokenizer.train_new_from_iterator(["a"], 1000),
        lambda: tokenizer.add_tokens("<0x41>"),
        lambda: tokenizer.backend_tokenizer.to_str(),
    ]:
        with pytest.raises((ValueError, AttributeError), match="not supported"):
            attempt()
    with pytest.raises(ValueError, match="outside this vocabulary"):
        tokenizer.decode([-100])


def check_as_a_stock_tokenizer_it_streams_stops_and_pads(export):
    tokenizer = AutoTokenizer.from_pretrained(export.folder)
    assert type(tokenizer).__module__.startswith("transformers.")
    assert tokenizer(export.expected["texts"]).input_ids == export.expected["ids"]
    for ids in [tokenizer.encode(BLANK_LINES), *export.expected["ids"]]:
        streamer = TextIteratorStreamer(tokenizer)
        for index in ids:
            streamer.put(torch.tensor([index]))
        streamer.end()
        assert "".join(streamer) == tokenizer.decode(ids)
    stopped = export.say([SEP], tokenizer.encode("a User:1 more"), stop_strings=["User:"], tokenizer=tokenizer)
    assert tokenizer.decode(stopped) == "a User:"
    rows = tokenizer(PROMPTS[1:]).input_ids
    batch = DataCollatorForLanguageModeling(tokenizer, mlm=False)([{"input_ids": row} for row in rows])
    assert export.model(**batch).loss.item() == pytest.approx(export.unpadded_loss(rows), rel=1e-5)


def check_decoding_in_a_window_is_right_or_the_card_warns(export):
    tokenizer, text = export.tokenizer(), "a WONDERFULLY long nameWithACapital"
    ids, shown, start, done = tokenizer.encode(text), "", 0, 0
    for end in range(1, len(ids) + 1):  # as vLLM and SGLang: the last tokens that gave text, and those since
        if new := tokenizer.decode(ids[start:end])[len(tokenizer.decode(ids[start:done])) :]:
            shown, start, done = shown + new, done, end
    assert (shown != text) == ("Decode a reply whole" in Path(export.folder, "README.md").read_text())


def check_compound_gives_the_runs_log_probabilities_however_it_is_padded(export):
    texts = export.expected["texts"]
    for tokenizer in (saved_and_loaded(export.tokenizer()), pickle.loads(pickle.dumps(export.tokenizer()))):
        assert tokenizer.batch_decode(tokenizer(texts).input_ids) == [
            unicodedata.normalize("NFC", own) for own in texts
        ]
    documents = [tokenizer.bos_token + text + tokenizer.eos_token for text in [*PROMPTS, "É☃"]]
    batches = [tokenizer(documents, padding=True, padding_side=side, return_tensors="pt") for side in ("left", "right")]
    for own in [batches[:1], batches[1:], [tokenizer(document, return_tensors="pt") for document in documents]]:
        found = []
        for batch in own:
            scores = export.model(**batch).logits.log_softmax(-1)[:, :-1].gather(2, batch.input_ids[:, 1:, None])
            found += (
                (scores[..., 0].double() * batch.attention_mask[:, 1:] * batch.attention_mask[:, :-1]).sum(1).tolist()
            )
        assert found == pytest.approx(export.expected["scores"], abs=1e-4)


def check_compound_generates_the_runs_text_with_one_pass_of_the_layers_a_position(export):
    tokenizer, passes = export.tokenizer(), []
    model = AutoModelForCausalLM.from_pretrained(export.folder, trust_remote_code=True, device_map="auto")
    blocks = model.base_model.h if "gpt2" in export.folder else model.base_model.layers
    blocks[0].register_forward_hook(lambda *_: passes.append(None))
    num_parts, prompts = len(model.config.part_layout), [tokenizer.bos_token + prompt for prompt in PROMPTS]
    for side in ("left", "right"):
        inputs = tokenizer(prompts, padding=True, padding_side=side, return_tensors="pt")
        rows = model.generate(**inputs, max_new_tokens=3 * num_parts)[:, inputs.input_ids.shape[1] :]
        assert tokenizer.batch_decode(rows, skip_special_tokens=True) == export.expected["greedy"]
    assert len(passes) == 2 * 3
    stop = {"stop_strings": [export.expected["greedy"][0][0]], "tokenizer": tokenizer}
    inputs = tokenizer(prompts[0], return_tensors="pt")
    assert model.generate(**inputs, max_new_tokens=30, **stop).shape[1] <= inputs.input_ids.shape[1] + num_parts
    card = Path(export.folder, "README.md").read_text()
    exec(re.search(r"```python\n(.*?)```", card, re.DOTALL)[1].replace("path/to/this/folder", export.folder), {})
    with pytest.raises(ValueError, match="trust_remote_code=True"):
        AutoModelForCausalLM.from_pretrained(export.folder, trust_remote_code=False)


def check_compound_beams_and_penalties_give_with_a_cache_what_they_give_without(export):
    tokenizer = export.tokenizer()
    rows = [tokenizer.encode(prompt)[:count] for prompt, count in zip(PROMPTS, (2, 7, 6), strict=True)]  # out of step
    inputs = tokenizer.pad({"input_ids": rows}, padding_side="left", return_tensors="pt")
    options = {"max_new_tokens": 9, "num_beams": 3, "repetition_penalty": 1.3}
    cached, reread = (export.model.generate(**inputs, **options, use_cache=uses) for uses in (True, False))
    assert torch.equal(cached, reread)
    assert not torch.equal(cached, export.model.generate(**inputs, max_new_tokens=9))


def check_compound_learns_under_trl_with_added_tokens_lora_and_preferences(export):
    model, tokenizer = copy.deepcopy(export.model), export.load()
    tokenizer.add_special_tokens({"extra_special_tokens": ["<|user|>", "<|assistant|>"], "eos_token": "<|End|>"})
    tokenizer.chat_template = (
        "{% for m in messages %}<|{{ m.role }}|>{{ m.content }}{% if m.role == 'assistant' %}<|End|>{% endif %}"
        "{% endfor %}{% if add_generation_prompt %}<|assistant|>{% endif %}"
    )
    model.resize_token_embeddings(len(tokenizer))
    rows = [{"prompt": chat(question), "completion": chat(question, answer)[1:]} for question, answer in CHATS]
    liked = [{"prompt": row["prompt"], "chosen": row["completion"], "rejected": chat("?", "No")[1:]} for row in rows]
    lora = peft.LoraConfig(task_type="CAUSAL_LM", target_modules="all-linear")
    with tempfile.TemporaryDirectory() as folder:
        options = {"output_dir": folder, "max_steps": 12, "logging_steps": 1, "learning_rate": 0.01, "use_cpu": True}
        options |= {"bf16": False, "disable_tqdm": True, "save_strategy": "no"}
        for make in [
            lambda: trl.SFTTrainer(
                model, trl.SFTConfig(**options), None, datasets.Dataset.from_list(rows), None, tokenizer
            ),
            lambda: trl.DPOTrainer(
                model,
                copy.deepcopy(model),
                trl.DPOConfig(**options),
                train_dataset=datasets.Dataset.from_list(liked),
                processing_class=tokenizer,
            ),
            lambda: trl.SFTTrainer(
                copy.deepcopy(export.model),
                trl.SFTConfig(**options),
                train_dataset=datasets.Dataset.from_dict({"text": PROMPTS}),
                processing_class=export.load(),
                peft_config=lora,
            ),
        ]:
            (trainer := make()).train()
            losses = [entry["loss"] for entry in trainer.state.log_history if "loss" in entry]
            assert losses[-1] < 0.97 * losses[0] < 12, losses
    # TRL multiplies the last hidden state by the output matrix itself.
    ids = torch.tensor([tokenizer.apply_chat_template(chat(*CHATS[1]))["input_ids"]])
    product = model.eval().base_model(input_ids=ids).last_hidden_state @ model.get_output_embeddings().weight.T
    torch.testing.assert_close(product.softmax(-1), model(ids).logits.softmax(-1))


def check_lm_evals_own_model_scores_the_whole_answer_or_refuses(export):
    tokenizer = export.tokenizer()
    peer = HFLM(export.model, tokenizer=tokenizer, device="cpu")
    assert peer.max_length == 48 * len(getattr(export.model.config, "part_layout", [1]))
    if "compound" in export.folder:
        own, rest = peer._encode_pair("Return the", " value")
        before = "Return" if "gpt2" in export.folder else "Return the"  # the other has no prefix with that word
        assert (tokenizer.decode(own), tokenizer.decode(own + rest)) == (before, "Return the value")
        assert peer.loglikelihood([Instance("loglikelihood", {}, ("if node is", " None"), 0)])[0][0] < 0
        assert peer.generate_until([Instance("generate_until", {}, ("x", {"max_gen_toks": 8}), 0)]) != [""]
    else:
        with pytest.raises(ValueError, match="would score another text"):
            peer._encode_pair("    if node is", " None:")


def run_checks(plan):
    failures = {}
    for folder, expected in plan.items():
        export = Export(folder, expected)
        for name in expected["checks"]:
            try:
                globals()[f"check_{name}"](export)
                failures[f"{Path(folder).name} {name}"] = None
            except (Exception, pytest.fail.Exception):
                failures[f"{Path(folder).name} {name}"] = traceback.format_exc()
    return failures


if __name__ == "__main__":
    sys.modules["fz"] = None  # any import of it now fails
    print(json.dumps(run_checks(json.load(sys.stdin))))
