#include "callback.hpp"
#include "levysde/engine/weighted_ensemble.hpp"

namespace levysde::bindings {

void bind_escapes(py::module_& module) {
  py::class_<JumpTail>(module, "JumpTail")
      .def(py::init([](std::size_t column, std::size_t dim, double sign, double centre,
                       double least, const Array& sizes, double spacing, bool whole) {
        std::vector<double> values(sizes.data(), sizes.data() + sizes.size());
        return JumpTail{column, dim, sign, centre, least, std::move(values), spacing, whole};
      }));
  py::class_<LargeJumps, Source, std::shared_ptr<LargeJumps>>(module, "LargeJumps")
      .def(py::init([](const std::vector<std::shared_ptr<Source>>& sources,
                       std::vector<JumpTail> tails, std::uint64_t seed) {
        return std::make_shared<LargeJumps>(std::vector<SourcePtr>(sources.begin(), sources.end()),
                                            std::move(tails), seed);
      }));

  using Ensemble = WeightedEnsemble;
  py::class_<Ensemble>(module, "WeightedEnsemble")
      .def(py::init([](Run& run, std::array<std::size_t, 5> rows,
                       const std::vector<std::tuple<std::size_t, double, bool>>& given,
                       std::shared_ptr<LargeJumps> jumps, std::uint64_t seed, std::size_t n_kept,
                       std::uint64_t last) {
             std::vector<Ensemble::Score> scores;
             for (const auto& [row, sign, explores] : given)
               scores.push_back({row, sign, explores});
             return std::make_unique<Ensemble>(
                 run, Ensemble::Rows{rows[0], rows[1], rows[2], rows[3], rows[4]}, scores, jumps,
                 seed, n_kept, last);
           }),
           py::keep_alive<1, 2>())
      .def("advance",
           [](Ensemble& ensemble, std::uint64_t target) {
             const WithoutGil unlocked;
             return ensemble.advance(target);
           })
      .def("rounds",
           [](const Ensemble& ensemble) {
             return Array({ensemble.rounds().size(), std::size_t{4}}, &ensemble.rounds()[0].step);
           })
      .def("kept", &Ensemble::kept)
      .def("failure", [](const Ensemble& ensemble) {
        const auto& [weight, count, status, step, state] = ensemble.failure();
        return py::make_tuple(weight, static_cast<std::int64_t>(count), static_cast<int>(status),
                              step, state);
      });
}

}  // namespace levysde::bindings
