// The entry points: XLA calls a kernel operation or a whole program, and Python calls a program or a walk.

#include "runner.h"
#include "walks.h"
#include "xla/ffi/api/ffi.h"

namespace qjax {
namespace {

namespace ffi = xla::ffi;

enum Outcome { kDone, kOutOfMemory, kWasInterrupted };

template <class Work>
Outcome attempt(const Work& work) try {
  const FlushSubnormals as_xla_does;
  const AtWork counted;
  work();
  return kDone;
} catch (const std::bad_alloc&) {
  return kOutOfMemory;
} catch (const Interrupted&) {
  return kWasInterrupted;
}

Array array_of(const ffi::AnyBuffer& buffer) {
  const auto shape = buffer.dimensions();
  int64_t width = 1;
  for (size_t axis = 1; axis < shape.size(); ++axis) width *= shape[axis];
  return {buffer.untyped_data(), shape[0], width, shape.back()};
}

// The last operand is the encoded program.
void run_program(const Arrays& in, const Arrays& out) {
  std::vector<const double*> inputs;
  std::vector<int64_t> strides;
  std::vector<double*> outputs;
  for (const Array& it : in) inputs.push_back(it.row(0)), strides.push_back(it.points == 1 ? 0 : it.width);
  for (const Array& it : out) outputs.push_back(it.row(0));
  Runner::of(in.back().indices(0))->run({inputs.data(), strides.data(), outputs.data(), out[0].points, nullptr});
}

ffi::Error dispatch(ffi::RemainingArgs operands, ffi::RemainingRets results, std::string_view operation) {
  const Outcome outcome = attempt([&] {
    Arrays in, out;
    for (size_t i = 0; i < operands.size(); ++i) in.push_back(array_of(*operands.get<ffi::AnyBuffer>(i)));
    for (size_t i = 0; i < results.size(); ++i) out.push_back(array_of(**results.get<ffi::AnyBuffer>(i)));
    if (operation == "program") return run_program(in, out);
    const bool complex = operands.get<ffi::AnyBuffer>(0)->element_type() == ffi::DataType::C128;
    complex ? run_operation<Complex>(operation, in, out) : run_operation<Real>(operation, in, out);
  });
  if (outcome == kOutOfMemory)
    return {ffi::ErrorCode::kResourceExhausted, "qjax ran out of memory in its native kernel"};
  return outcome == kDone ? ffi::Error::Success() : ffi::Error(ffi::ErrorCode::kCancelled, "qjax was interrupted");
}

}  // namespace
}  // namespace qjax

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(
    qjax_kernel, qjax::dispatch,
    xla::ffi::Ffi::Bind().RemainingArgs().RemainingRets().Attr<std::string_view>("operation"));

extern "C" int qjax_run(const int32_t* program, const qjax::Batch* batch) {
  return qjax::attempt([&] { qjax::Runner::of(program)->run(*batch); });
}

// One point, whose inputs are laid end to end, as its outputs are.
extern "C" int qjax_run_point(const int32_t* program, const double* in, double* out) {
  return qjax::attempt([&] {
    const auto runner = qjax::Runner::of(program);
    std::vector<const double*> inputs;
    std::vector<double*> outputs;
    for (int width : runner->program().input_widths) inputs.push_back(in), in += width;
    for (int width : runner->program().output_widths) outputs.push_back(out), out += width;
    runner->run({inputs.data(), std::vector<int64_t>(inputs.size()).data(), outputs.data(), 1, nullptr});
  });
}

// Of the code that would run this batch: its words, its slots, and its calls of kernels.
extern "C" int qjax_measure(const int32_t* program, const qjax::Batch* batch, int64_t* sizes) {
  return qjax::attempt([&] {
    const auto assembly = qjax::Runner::of(program)->form_for(*batch);
    sizes[0] = assembly->code.size(), sizes[1] = assembly->slots, sizes[2] = assembly->calls.size();
  });
}

extern "C" int qjax_walk(const qjax::Walks* walks) {
  return qjax::attempt([&] { qjax::Walker(*walks).run(); });
}

extern "C" void qjax_listen(int on) { on ? qjax::listen() : qjax::stop_listening(); }

// The hash of the sources, which build.py defines.
extern "C" const char* qjax_sources() { return QJAX_SOURCES; }

extern "C" int qjax_threads() { return qjax::usable_cores(); }

#pragma GCC visibility pop
