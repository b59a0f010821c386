// Counts at malloc, because Eigen does not go through operator new.
#include "problems.hpp"
#include "sources.hpp"

namespace {
std::atomic<std::size_t> allocations{0};
}

#if defined(LEVYSDE_SANITIZED)
extern "C" int __sanitizer_install_malloc_and_free_hooks(void (*)(const volatile void*,
                                                                  std::size_t),
                                                         void (*)(const volatile void*));
const int hooked = __sanitizer_install_malloc_and_free_hooks(
    [](const volatile void*, std::size_t) { ++allocations; }, [](const volatile void*) {});
#else
extern "C" void* __libc_malloc(std::size_t size);
extern "C" [[gnu::visibility("default")]] void* malloc(std::size_t size) noexcept {
  ++allocations;
  return __libc_malloc(size);
}
extern "C" void* __libc_memalign(std::size_t alignment, std::size_t size);
extern "C" [[gnu::visibility("default")]] void* aligned_alloc(std::size_t alignment,
                                                              std::size_t size) noexcept {
  ++allocations;
  return __libc_memalign(alignment, size);
}
#endif

namespace levysde::test {

// Notes how many allocations there were between its first and its last look at a block.
class AllocationObserver final : public Observer {
 public:
  using Observer::Observer;

  void start(std::size_t, std::size_t) override {}
  void observe(Block&, std::size_t slot, const double*) override {
    if (slot == 0) {
      before_ = allocations;
    } else {
      seen += allocations - before_;
    }
  }

  std::size_t seen = 0;

 private:
  std::size_t before_ = 0;
};

// The hard paths start so far out that they need the safeguarded solver.
std::size_t allocations_while_stepping(Problem problem, std::size_t hard_paths = 0,
                                       std::uint64_t from_step = 0) {
  const auto observer = std::make_shared<AllocationObserver>(
      std::vector{problem.equation.state()[0].id}, Schedule({from_step, problem.grid.n_steps}));
  problem.observers.push_back(observer);
  Values x0(20 * problem.equation.dim(), 0.5);
  for (std::size_t path = 0; path < hard_paths; ++path) x0[path * problem.equation.dim()] = 1e30;
  CHECK(solve(problem, x0).status == std::vector(20, Status::ok));
  return observer->seen;
}

TEST(stepping_allocates_nothing) {
  const Drift wavy = [](Expr t, const Exprs& x) {
    return Exprs{apply(Op::sin, t + x[0]) - pow(x[0], 3.0)};
  };
  CHECK(allocations_while_stepping(make_problem(double_well, 1, 0.1, 50, 1), 5) == 0);
  CHECK(allocations_while_stepping(make_problem(wavy, 1, 0.1, 50, 1), 5) == 0);
  CHECK(allocations_while_stepping(make_problem(duffing, 2, 0.1, 50, 1)) == 0);
}

// A system makes its matrices at their first use, and its ComponentTapes at their 50th. The noise
// is so large that every step needs the safeguarded solver, whose matrix is sparse only at 50.
TEST(a_system_stops_allocating_once_it_has_warmed_up) {
  const Drift dense = [](Expr, const Exprs& x) {
    Expr sum = x[0];
    for (std::size_t i = 1; i < x.size(); ++i) sum = sum + x[i];
    Exprs values;
    for (const Expr& own : x) values.push_back(-pow(own, 3.0) - 0.01 * sum);
    return values;
  };
  for (const std::size_t dim : {2, 20, 50}) {
    const Problem problem = make_problem(dense, dim, 0.1, 56, 1e30);
    CHECK(allocations_while_stepping(problem, 0, 52) == 0);
  }
  CHECK(allocations_while_stepping(make_problem(dense, 50, 0.1, 1, 1e30)) > 0);
}

TEST(drawing_allocates_nothing) {
  for (const SourcePtr& source : every_kind_of_source()) {
    Problem problem = driven_by(source);
    problem.equation.drift = problem.equation.zeros();
    CHECK(allocations_while_stepping(problem) == 0);
  }
}

TEST(a_source_that_allocates_is_noticed) {
  struct Wasteful final : Source {
    void draw(const Request& request) const override {
      const Aligned<double> zeros(padded(request.count));
      std::copy(zeros.begin(), zeros.end(), request.even);
      std::copy(zeros.begin(), zeros.end(), request.odd);
    }
  };
  Problem problem = make_problem(double_well, 1, 0.1, 50, 1);
  problem.brownian = Increments({std::make_shared<Wasteful>()});
  CHECK(allocations_while_stepping(problem) > 0);
}

}  // namespace levysde::test
