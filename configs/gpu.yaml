# What suits a GPU, to lay over any other config: fz fit --config paper/fineweb-edu --config gpu
# None of it changes which text a step holds. The precision is chosen for the device in any case.
data:
  num_workers: 4
  micro_batch_size: largest
model:
  compile: true
