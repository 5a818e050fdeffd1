// An effect is a basis times independent normal terms: the principal components of its random walks.

// One of the market's effects, along its axis.
//   terms  the concatenated terms of all its effects
//   sizes  the term count of each effect
//   index  this effect's index among them
vector market_effect(data matrix basis, vector terms, data array[] int sizes, data int index) {
  int last = sum(sizes[1 : index]);
  return basis * terms[last - sizes[index] + 1 : last];
}

// The same for an effect that each group has separately: `terms` has a column for each group, and the result
// holds one group's values after another's.
vector own_effect(data matrix basis, matrix terms, data array[] int sizes, data int index) {
  int last = sum(sizes[1 : index]);
  return to_vector(basis * terms[last - sizes[index] + 1 : last]);
}

// Each cell's index in such a vector, from its group, its index on the axis, and the axis's length.
array[] int in_groups(array[] int group, array[] int axis_index, int length) {
  array[size(axis_index)] int indices;
  for (c in 1 : size(axis_index)) {
    indices[c] = (group[c] - 1) * length + axis_index[c];
  }
  return indices;
}

// Each group's multipliers of the five parts of its terms' variance: fixed, level, pattern, drift, jump.
//   log_scales                 groups by the logs of noise, level sd and drift scale
//   typical_noise, noise_span  noisier groups vary more, up to this log distance from the typical noise
//   drift_power, jump_power    the exponents of that dependence
//   largest_scale              a soft upper limit on the other two scales, which keeps expected payments finite
matrix variance_multipliers(matrix log_scales, data real typical_noise, data real noise_span,
                            data real drift_power, data real jump_power, data real largest_scale) {
  int n = rows(log_scales);
  vector[n] roughness = noise_span * tanh((col(log_scales, 1) - log(typical_noise)) / noise_span);
  vector[n] level = inv(exp(-2 * col(log_scales, 2)) + inv_square(largest_scale));
  vector[n] drift = inv(exp(-2 * col(log_scales, 3)) + inv_square(largest_scale));
  matrix[n, 5] multipliers;
  multipliers[ : , 1] = rep_vector(1, n);
  multipliers[ : , 2] = level;
  multipliers[ : , 3] = exp(drift_power * roughness);
  multipliers[ : , 4] = exp(drift_power * roughness) .* drift;
  multipliers[ : , 5] = exp(jump_power * roughness) .* drift;
  return multipliers';
}
