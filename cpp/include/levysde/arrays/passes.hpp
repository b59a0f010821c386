// Passes over the whole arrays of one large path. The lanes run along the components, and threads
// share a pass out in pieces whose results don't depend on the sharing.
#pragma once

#include <cstring>

#include "levysde/engine/parallel.hpp"
#include "levysde/model/program.hpp"
#include "levysde/noise/source.hpp"

namespace levysde {

class Team {
 public:
  explicit Team(std::size_t size) : size_(size) {}

  // How many threads repay their waking, for a pass over so many values.
  std::size_t size_for(std::size_t values) const {
    return std::clamp<std::size_t>(values >> 16, 1, size_);
  }
  ThreadPool pool;

 private:
  std::size_t size_;
};

// Calls visit(i) for each true entry. A mask is mostly false as a rule, so it is read by words.
template <class Visit>
void for_each_true(const char* mask, std::size_t size, Visit visit) {
  std::size_t i = 0;
  for (std::uint64_t word; i + sizeof word <= size; i += sizeof word) {
    std::memcpy(&word, mask + i, sizeof word);
    for (std::size_t k = i; word != 0 && k < i + sizeof word; ++k)
      if (mask[k]) visit(k);
  }
  for (; i < size; ++i)
    if (mask[i]) visit(i);
}

// Formulae applied to each entry of some arrays, in tiles that stay in the first cache.
class ArrayMap {
 public:
  // Someone else's array of doubles or of booleans. Strides count bytes.
  struct View {
    char* data;
    bool is_mask;
    std::vector<std::ptrdiff_t> strides;
    // Unless 0, it is contiguous and rolled: each block of entries is read from `shift` on, and
    // round.
    std::size_t block, shift;
  };

  // The formulae read state input k from `views[k]`, and the remaining views take their values. If
  // `summed`, each is added up over the axes along which those don't move, which come last.
  ArrayMap(const Exprs& formulae, std::vector<std::size_t> shape, std::vector<View> views,
           bool summed, std::shared_ptr<Team> team);

  std::size_t size() const { return size_; }
  void run();
  // Only for the entries that a contiguous mask selects. It may be one of the views.
  void run_where(const char* mask);

 private:
  // Each names values of the program: three operands, and the result.
  struct Instruction {
    Kernel kernel;
    std::array<std::size_t, 4> values;
  };
  // One thread's rows, and where each value lies: in a row, or in place in its array.
  struct Tile {
    Aligned<double> rows;
    std::vector<double*> homes, places;
  };
  struct Operand {
    View view;
    std::size_t value;
  };

  void merge_axes(const std::vector<std::size_t>& shape, std::vector<View>& views);
  void lay_out();
  void run_part(Tile& tile, std::size_t first, std::size_t end) const;
  static void read_rolled(const Operand& in, Tile& tile, std::size_t first, std::size_t count);
  void evaluate_fixed(Tile& tile) const;
  static void evaluate(const std::vector<Instruction>& code, Tile& tile, std::size_t count);
  template <class Visit>
  void for_each_run(const std::vector<Operand>& operands, std::size_t first, std::size_t count,
                    Visit visit) const;

  Program program_;
  std::vector<Instruction> once_, instructions_;  // the first give one number for all entries
  std::vector<std::size_t> shape_;
  std::vector<Operand> moving_, rolled_, fixed_, outputs_;
  std::size_t size_ = 1, terms_ = 0;  // the entries in all, and in each sum
  std::shared_ptr<Team> team_;
  std::vector<Tile> tiles_;
};

// One path's increments for a pair of steps, with the lanes along its noises. The first kMaxColumns
// are those of the small engine; each further block of columns has a key of its own.
class ColumnNoise {
 public:
  // Copies of a source, side by side. A null source draws nothing.
  using Copies = std::pair<SourcePtr, std::size_t>;
  using Pair = std::array<double*, 2>;

  // `uniforms`, unless null, take the bits that each column's table leaves over.
  ColumnNoise(const std::vector<Copies>& sources, Stream stream, Pair values, Pair uniforms,
              std::shared_ptr<Team> team);

  std::size_t size() const { return size_; }
  void draw(std::uint64_t path, std::uint64_t pair);

 private:
  struct Piece {
    const Source* source;
    std::size_t first, place, count;  // the first column, and its place among all the keys' columns
  };
  void draw_piece(const Piece& piece, std::uint64_t path, std::uint64_t pair, double* rows) const;

  std::vector<Copies> sources_;
  Stream stream_;
  Pair values_, uniforms_;
  std::size_t size_ = 0, widest_ = 1;
  std::vector<Piece> pieces_;
  std::shared_ptr<Team> team_;
  std::vector<Aligned<double>> scratch_;
};

// out[k] = matrix vectors[k], for a matrix that lies row by row. The second vector may be null.
void multiply_dense(const double* matrix, std::size_t n_rows, std::size_t n_columns,
                    std::array<const double*, 2> vectors, std::array<double*, 2> out, Team& team);

// A sparse matrix, line by line: by rows or by columns.
struct SparseLines {
  const std::int64_t* starts;
  const std::int32_t* places;
  const double* values;
  std::size_t n_lines;
};
void multiply_by_rows(const SparseLines& rows, const double* vector, double* out, Team& team);
// Adds up the columns that a mask selects.
void add_columns(const SparseLines& columns, const char* mask, double* out, std::size_t n_rows);

}  // namespace levysde
