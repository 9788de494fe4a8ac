# The paper's whole experiment, its Tables 3 and 4: 20 runs of GPT-2 Small at equal steps.
# On a cluster: sbatch --array=0-19 configs/study_array.sbatch --config paper
sources:
  - {source: fineweb-edu, base: paper/fineweb-edu}
  - {source: github-code-python, base: paper/github-code-python}
codecs:  # the paper's split cuts words at combining marks
  - {name: baseline, codec: baseline, join_marks: false}
  - {name: paper, codec: paper, join_marks: false}
seeds: [1, 2, 3, 4, 5]
budget:
  steps: 50_000
