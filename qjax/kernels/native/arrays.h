// The operands and results of an operation, as XLA hands them over: one point a row.
#pragma once

#include <vector>

#include "xla/ffi/api/ffi.h"

namespace qjax {

struct Array {
  void* data;
  int64_t points, last_axis, width = 1;  // width: the entries of one point

  explicit Array(const xla::ffi::AnyBuffer& buffer)
      : data(buffer.untyped_data()), points(buffer.dimensions()[0]), last_axis(buffer.dimensions().back()) {
    for (size_t axis = 1; axis < buffer.dimensions().size(); ++axis) width *= buffer.dimensions()[axis];
  }
  double* row(int64_t point) const { return static_cast<double*>(data) + point * width; }
  const int32_t* indices(int row) const { return static_cast<const int32_t*>(data) + row * width; }
};

using Arrays = std::vector<Array>;

}  // namespace qjax
