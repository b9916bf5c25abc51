// The operands and results of an operation: one point a row.
#pragma once

#include <cstdint>
#include <vector>

namespace qjax {

struct Array {
  void* data;
  int64_t points, width, last_axis;  // width: the entries of one point

  Array(void* data, int64_t points, int64_t width, int64_t last_axis)
      : data(data), points(points), width(width), last_axis(last_axis) {}
  double* row(int64_t point) const { return static_cast<double*>(data) + point * width; }
  const int32_t* indices(int row) const { return static_cast<const int32_t*>(data) + row * width; }
};

using Arrays = std::vector<Array>;

}  // namespace qjax
