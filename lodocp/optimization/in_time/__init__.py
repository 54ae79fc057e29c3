"""The methods for a problem in time.

`methods.find_trajectory` is the way in. It takes a `model`, some `options` and the `targets`, and
returns a `trajectory`.

- A distributed control is found on the fine mesh, by `fields`; with bounds, through `newton`.
- Actuators have a reduced model, `dynamics`, on the basis of `krylov_basis`. Their rates solve the
  program of `schedule`, to which `state_rows` adds the bounds on the state.
- Sensors with a distributed control have such a model too, in `sensors`.
- `checked` enlarges a reduced model until the answer stays.
"""
