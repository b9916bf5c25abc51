// A program as qjax/program/instructions.py encodes it, and what each of its elementwise operations computes.
#pragma once

#include <cmath>
#include <cstring>
#include <string>
#include <vector>

#include "lanes.h"

namespace qjax {

// In the order of `Op` in instructions.py, which describes them. The last two are made here.
enum Op : int32_t {
  kConstant, kInput, kCall, kResult, kCarry, kLoop, kWhile, kEnd,
  kAdd, kSubtract, kMultiply, kScale, kOr,
  kDivide, kMaximum, kMinimum, kLess, kLessEqual, kEqual, kNotEqual, kWhere, kAbsolute,
  kSqrt, kFloor, kCeil, kRint, kTrunc, kExp, kExpm1, kLog, kLog1p, kSin, kCos, kTanh, kArctan, kPower, kFmod,
  kCopy, kMultiplyAdd,
};

// Its value is known by its place in the list. Operands that an operation does not have are 0.
struct Instruction {
  Op op;
  int32_t a, b, c;

  bool operator==(const Instruction& other) const { return !std::memcmp(this, &other, sizeof other); }
  bool is_elementwise() const { return op > kEnd; }
  double number() const {
    double value;
    std::memcpy(&value, &reinterpret_cast<const int32_t*>(this)[1], sizeof value);
    return value;
  }
};

template <class Function>
double by_lane(double a, double b, const Function& function) {
  return function(a, b);
}

template <class Function>
Real by_lane(Real a, Real b, const Function& function) {
  for (int lane = 0; lane < kLanes; ++lane) a[lane] = function(a[lane], b[lane]);
  return a;
}

inline double library_function(Op op, double a, double b) {
  switch (op) {
    case kSqrt: return std::sqrt(a);
    case kFloor: return std::floor(a);
    case kCeil: return std::ceil(a);
    case kRint: return std::rint(a);
    case kTrunc: return std::trunc(a);
    case kExp: return std::exp(a);
    case kExpm1: return std::expm1(a);
    case kLog: return std::log(a);
    case kLog1p: return std::log1p(a);
    case kSin: return std::sin(a);
    case kCos: return std::cos(a);
    case kTanh: return std::tanh(a);
    case kArctan: return std::atan(a);
    case kPower: return std::pow(a, b);
    default: return std::fmod(a, b);
  }
}

// Calls `use` with the function of (a, b, c) that `op` stands for. V is a double, or a number in each lane.
template <class V, class Use>
__attribute__((always_inline)) inline void with_function(Op op, const Use& use) {
  static constexpr auto truth = [](auto holds) { return select(holds, constant<V>(1), V{}); };
  switch (op) {
    case kCopy: return use([](V a, V, V) { return a; });
    case kMultiplyAdd: return use([](V a, V b, V c) { return a * b + c; });
    case kDivide: return use([](V a, V b, V) { return a / b; });
    case kMaximum: return use([](V a, V b, V) { return select(a != a, a, select(a > b, a, b)); });
    case kMinimum: return use([](V a, V b, V) { return select(a != a, a, select(a < b, a, b)); });
    case kLess: return use([](V a, V b, V) { return truth(a < b); });
    case kLessEqual: return use([](V a, V b, V) { return truth(a <= b); });
    case kEqual: return use([](V a, V b, V) { return truth(a == b); });
    case kNotEqual: return use([](V a, V b, V) { return truth(a != b); });
    case kWhere: return use([](V a, V b, V c) { return select(a != 0, b, c); });
    case kAbsolute: return use([](V a, V, V) { return select(a > 0, a, V{} - a); });
    default:
      return use(
          [op](V a, V b, V) { return by_lane(a, b, [op](double x, double y) { return library_function(op, x, y); }); });
  }
}

using Ids = std::vector<int32_t>;

// A kernel operation on a batch of `items`. Complex numbers have their two parts side by side.
struct Call {
  struct Shape {
    int64_t rows, width, last_axis;
  };
  struct Table {
    Shape shape;
    std::vector<int64_t> bytes;
  };

  std::string operation;
  bool is_complex;
  Ids operands;                     // laid end to end, as the results are
  std::vector<Shape> in, out;       // their rows are the items
  std::vector<int64_t> in_sizes, out_sizes;  // in real numbers
  std::vector<Table> tables;        // the constant operands
  int64_t results = 0;
};

class Program {
 public:
  explicit Program(const int32_t* encoded) : next_(encoded + 2) {
    const Ids words = list();
    instructions.resize(words.size() / 4);
    std::memcpy(instructions.data(), words.data(), 4 * words.size());
    input_widths = list(), output_widths = list(), outputs = list();
    calls.resize(*next_++);
    for (Call& call : calls) read(call);
  }

  static int64_t digest(const int32_t* encoded) {
    int64_t value;
    std::memcpy(&value, encoded, sizeof value);
    return value;
  }

  std::vector<Instruction> instructions;
  Ids input_widths, output_widths, outputs;
  std::vector<Call> calls;

 private:
  Ids list() {
    const int32_t* first = next_ + 1;
    next_ = first + *next_;
    return Ids(first, next_);
  }

  Call::Shape shape() {
    next_ += 3;
    return {next_[-3], next_[-2], next_[-1]};
  }

  void read(Call& call) {
    for (int32_t letter : list()) call.operation += char(letter);
    call.is_complex = *next_++;
    call.operands = list();
    for (int32_t size : list()) call.in_sizes.push_back(size), call.in.push_back(shape());
    for (int32_t size : list()) call.out_sizes.push_back(size), call.out.push_back(shape()), call.results += size;
    call.tables.resize(*next_++);
    for (Call::Table& table : call.tables) {
      table.shape = shape();
      const Ids words = list();
      table.bytes.resize(words.size() / 2 + 1);
      std::copy(words.begin(), words.end(), reinterpret_cast<int32_t*>(table.bytes.data()));
    }
  }

  const int32_t* next_;
};

}  // namespace qjax
