// Which builds of the kernels this machine can run.
#pragma once

#include <string_view>

#if defined(__x86_64__)
#include <cpuid.h>
#endif

namespace levysde {

// __builtin_cpu_supports would need a run-time library that clang-cl does not link.
inline bool cpu_supports(std::string_view instruction_set) {
#if defined(__x86_64__)
  const auto has = [](unsigned word, unsigned bits) { return (word & bits) == bits; };
  unsigned a = 0, b = 0, c = 0, d = 0, saved = 0;
  if (__get_cpuid(1, &a, &b, &c, &d) && has(c, bit_OSXSAVE | bit_AVX | bit_FMA) &&
      __get_cpuid_count(7, 0, &a, &b, &c, &d)) {
    __asm__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));  // the registers that the system saves
    if (instruction_set == "avx2") return has(saved, 0x06) && has(b, bit_AVX2);
    if (instruction_set == "avx512")
      return has(saved, 0xe6) && has(b, bit_AVX2 | bit_AVX512F | bit_AVX512DQ);
  }
#endif
  return instruction_set == "baseline";
}

}  // namespace levysde
