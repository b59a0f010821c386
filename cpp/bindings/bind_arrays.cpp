#include "gil.hpp"
#include "levysde/arrays/chain_newton.hpp"
#include "levysde/arrays/passes.hpp"
#include "levysde/solver/scheme.hpp"

namespace levysde::bindings {
namespace {

// Without conversion, since a pass keeps the addresses.
template <class T>
using Exactly = py::array_t<T, py::array::c_style>;
using Buffers = std::vector<Exactly<double>>;

// A pass whose arrays are fixed, as a Python function that keeps them alive.
struct Pass {
  std::function<void()> work;
  std::size_t size;
  py::object arrays;
};

template <class Work>
void unlocked_if_long(std::size_t size, const Work& work) {
  if (size < 1 << 15) return work();
  const WithoutGil unlocked;
  work();
}

void require(bool holds) {
  if (!holds) throw std::invalid_argument("an array does not fit its pass");
}

std::array<double*, 2> addresses(const Buffers& buffers, std::size_t size) {
  std::array<double*, 2> found{};
  for (std::size_t k = 0; k < buffers.size(); ++k) {
    require(std::size_t(buffers[k].size()) == size);
    found.at(k) = const_cast<double*>(buffers[k].data());
  }
  return found;
}

const char* bytes_of(const py::array& mask) { return static_cast<const char*>(mask.data()); }

Exprs nodes_of(Graph& graph, const std::vector<NodeId>& ids) {
  Exprs formulae;
  for (const NodeId id : ids) formulae.push_back(graph[id]);
  return formulae;
}

Pass map_pass(Graph& graph, const std::vector<NodeId>& ids, const std::vector<py::array>& arrays,
              const std::vector<std::array<std::size_t, 2>>& rolls, bool summed,
              std::shared_ptr<Team> team, const std::optional<Exactly<bool>>& where) {
  const py::array& last = arrays.at(arrays.size() - 1);
  std::vector<ArrayMap::View> views;
  for (const py::array& array : arrays) {
    const bool is_mask = py::isinstance<py::array_t<bool>>(array);
    require((is_mask || py::isinstance<py::array_t<double>>(array)) && array.ndim() == last.ndim());
    require(std::equal(last.shape(), last.shape() + last.ndim(), array.shape()));
    const auto [block, shift] = rolls.at(views.size());
    require(!block || (py::isinstance<Exactly<double>>(array) && array.size() % block == 0));
    views.push_back({static_cast<char*>(const_cast<void*>(array.data())),
                     is_mask,
                     {array.strides(), array.strides() + array.ndim()},
                     block,
                     shift});
  }
  const auto map = std::make_shared<ArrayMap>(
      nodes_of(graph, ids), std::vector<std::size_t>(last.shape(), last.shape() + last.ndim()),
      views, summed, team);
  if (!where) return {[map] { map->run(); }, map->size(), py::cast(arrays)};
  require(!summed && std::size_t(where->size()) == map->size());
  return {[map, mask = bytes_of(*where)] { map->run_where(mask); }, map->size() / 8,
          py::make_tuple(arrays, *where)};
}

Pass dense_pass(const Exactly<double>& matrix, const Buffers& vectors, const Buffers& out,
                std::shared_ptr<Team> team) {
  const std::size_t n_rows = matrix.shape(0), n_columns = matrix.shape(1);
  const auto from = addresses(vectors, n_columns), to = addresses(out, n_rows);
  require(vectors.size() == out.size() && !out.empty());
  return {[=, entries = matrix.data()] {
            multiply_dense(entries, n_rows, n_columns, {from[0], from[1]}, to, *team);
          },
          n_rows * n_columns, py::make_tuple(matrix, vectors, out)};
}

// With a mask for the vector the matrix lies by columns, and otherwise by rows.
Pass sparse_pass(const Exactly<std::int64_t>& starts, const Exactly<std::int32_t>& places,
                 const Exactly<double>& values, const py::array& vector, Exactly<double> out,
                 std::shared_ptr<Team> team) {
  const SparseLines lines{starts.data(), places.data(), values.data(), starts.size() - 1ul};
  const bool is_mask = py::isinstance<Exactly<bool>>(vector);
  require(is_mask || py::isinstance<Exactly<double>>(vector));
  require(starts.size() == 1 + (is_mask ? vector.size() : out.size()));
  return {[=, from = bytes_of(vector), to = out.mutable_data(), n_rows = out.size()] {
            if (is_mask) return add_columns(lines, from, to, n_rows);
            multiply_by_rows(lines, reinterpret_cast<const double*>(from), to, *team);
          },
          std::size_t(is_mask ? out.size() : values.size()),
          py::make_tuple(starts, places, values, vector, out)};
}

// `place` holds the path, and the number of the pair of steps.
Pass noise_pass(const std::vector<std::pair<std::shared_ptr<Source>, std::size_t>>& sources,
                std::uint64_t key, std::uint32_t purpose, std::uint32_t ensemble,
                const Buffers& values, const Buffers& uniforms, const Exactly<std::uint64_t>& place,
                std::shared_ptr<Team> team) {
  std::size_t size = 0;
  for (const auto& [source, copies] : sources) size += copies * (source ? source->dim() : 1);
  require(values.size() == 2 && uniforms.size() % 2 == 0 && ensemble < kMaxEnsembles);
  require(place.size() == 2);
  const auto noise = std::make_shared<ColumnNoise>(
      std::vector<ColumnNoise::Copies>(sources.begin(), sources.end()),
      Stream{key, static_cast<Purpose>(purpose), ensemble}, addresses(values, size),
      addresses(uniforms, size), team);
  return {[noise, at = place.data()] { noise->draw(at[0], at[1]); }, 4 * size,
          py::make_tuple(values, uniforms, place)};
}

Pass joined_passes(const std::vector<Pass>& passes) {
  std::vector<std::function<void()>> works;
  std::size_t size = 0;
  py::list arrays;
  for (const Pass& pass : passes) {
    works.push_back(pass.work), arrays.append(pass.arrays);
    size += pass.size;
  }
  return {[works] {
            for (const auto& work : works) work();
          },
          size, arrays};
}

// Takes steps without Python: the draws of an even step or an odd one, the move, and its commit.
// It stops before the commit if some alarm holds, and else at `last` or when a report is due.
struct PassLoop {
  std::array<Pass, 4> passes;
  std::vector<Exactly<bool>> alarms;
  Exactly<std::uint64_t> place;
  Exactly<double> times;
  double start, dt, end;
  std::uint64_t n_steps;

  std::pair<std::uint64_t, bool> run(std::uint64_t step, std::uint64_t last) {
    require(place.size() == 2 && times.size() == 2);
    std::vector<std::pair<const char*, std::size_t>> masks;
    for (const auto& alarm : alarms) masks.emplace_back(bytes_of(alarm), alarm.size());
    std::uint64_t& pair = place.mutable_data()[1];
    double* const t = times.mutable_data();
    const auto due = Poller::Clock::now() + Poller::kPeriod;
    const WithoutGil unlocked;
    do {
      pair = step >> 1;
      passes[step & 1].work();
      t[0] = start + double(step++) * dt;
      t[1] = step == n_steps ? end : start + double(step) * dt;
      passes[2].work();
      for (const auto& [mask, size] : masks)
        if (std::memchr(mask, 1, size)) return {step, true};
      passes[3].work();
    } while (step < last && Poller::Clock::now() < due);
    return {step, false};
  }
};

std::optional<ChainNewton> chain_newton(Exactly<double> y, const Exactly<double>& r,
                                        Exactly<double> f, const RingLayout::Links& links) {
  require(r.size() == y.size() && f.size() == y.size());
  auto layout = RingLayout::find(links, y.size());
  if (!layout) return std::nullopt;
  return ChainNewton(y.mutable_data(), r.data(), f.mutable_data(), y.size(), *std::move(layout));
}

// The step is given as nodes of the equation's graph: its continuous move, and its jump.
Scheme given_scheme(std::string name, std::vector<NodeId> move, std::vector<NodeId> jump) {
  return {name, [=](Step& step) {
            step.move(nodes_of(*step.equation.graph, move), nodes_of(*step.equation.graph, jump));
          }};
}

}  // namespace

void bind_arrays(py::module_& module) {
  using namespace py::literals;
  py::class_<Team, std::shared_ptr<Team>>(module, "Team")
      .def(py::init<std::size_t>())
      .def("release", [](Team& team) { team.pool.release(); });
  py::class_<Pass>(module, "Pass").def("run", [](const Pass& pass) {
    unlocked_if_long(pass.size, pass.work);
  });
  module.def("map_pass", &map_pass);
  module.def("dense_pass", &dense_pass, "matrix"_a.noconvert(), "vectors"_a.noconvert(),
             "out"_a.noconvert(), "team"_a);
  module.def("sparse_pass", &sparse_pass);
  module.def("noise_pass", &noise_pass, "sources"_a, "key"_a, "purpose"_a, "ensemble"_a,
             "values"_a.noconvert(), "uniforms"_a.noconvert(), "place"_a.noconvert(), "team"_a);
  module.def("joined_passes", &joined_passes);
  py::class_<PassLoop>(module, "PassLoop")
      .def(py::init<std::array<Pass, 4>, std::vector<Exactly<bool>>, Exactly<std::uint64_t>,
                    Exactly<double>, double, double, double, std::uint64_t>())
      .def("run", &PassLoop::run);
  module.def("chain_newton", &chain_newton, "y"_a.noconvert(), "r"_a.noconvert(), "f"_a.noconvert(),
             "links"_a, py::keep_alive<0, 1>(), py::keep_alive<0, 2>(), py::keep_alive<0, 3>());
  py::class_<ChainNewton>(module, "ChainNewton")
      .def("learn_links", [](ChainNewton& chain,
                             py::handle drift) { chain.learn_links([=] { call_python(drift); }); })
      .def("converge",
           [](ChainNewton& chain, py::handle drift, double h, double nudge, double usual,
              double floor) {
             return chain.converge([=] { call_python(drift); }, h, nudge, usual, floor);
           })
      .def("factorise",
           [](ChainNewton& chain, py::handle drift, double h, const Exactly<double>& nudges) {
             const double* const sizes = addresses({nudges}, chain.dim())[0];
             return chain.factorise([=] { call_python(drift); }, h, sizes);
           })
      .def("solve", [](ChainNewton& chain, const Exactly<double>& vector) {
        chain.solve(addresses({vector}, chain.dim())[0]);
      });
  module.def("given_scheme", &given_scheme);
}

}  // namespace levysde::bindings
