// The encoding of everything whose length varies: superblock bodies, journal records and catalogue entries.
//
// Integers are LEB128; strings and lists have their count first; fixed layouts are copied; and a struct is its
// fields, as its static fields() lists them. A reader ignores what follows the last field that it knows, which is
// where a later version can add more.
#pragma once

#include <concepts>
#include <limits>
#include <map>
#include <optional>
#include <string>
#include <type_traits>

#include "engine/format/layout.h"

namespace coppice::engine {

template <class T>
concept FixedLayout = std::is_class_v<T> && std::is_trivially_copyable_v<T> && alignof(T) == 1;

template <class T>
concept List = !FixedLayout<T> && requires(T list) { list.emplace_back(); };

class Encoder {
 public:
  explicit Encoder(std::string& out) : out_(out) {}

  template <class... T>
  void operator()(const T&... values) {
    (put(values), ...);
  }

 private:
  template <class T>
  void put(const T& value) {
    if constexpr (std::is_integral_v<T> || std::is_enum_v<T>) {
      auto rest = static_cast<std::uint64_t>(value);
      for (; rest >= 0x80; rest >>= 7) out_.push_back(static_cast<char>(rest | 0x80));
      out_.push_back(static_cast<char>(rest));
    } else if constexpr (requires { T::fields(value, *this); }) {
      T::fields(value, *this);
    } else if constexpr (FixedLayout<T>) {
      out_.append(to_text(bytes_of(value)));
    } else {
      put(value.size());
      for (const auto& item : value) put(item);
    }
  }
  void put(const std::string& text) {
    put(text.size());
    out_.append(text);
  }
  void put(const Time& time) { put(time.time_since_epoch().count()); }
  void put(const Range& range) { (*this)(range.offset, range.length); }
  template <class T>
  void put(const std::optional<T>& value) {
    put(value.has_value());
    if (value) put(*value);
  }
  template <class Key, class Value>
  void put(const std::pair<Key, Value>& pair) {
    (*this)(pair.first, pair.second);
  }

  std::string& out_;
};

// Safe on any bytes: after the first that make no sense, ok() is false and nothing more is read.
class Decoder {
 public:
  explicit Decoder(std::string_view in) : in_(in) {}

  template <class... T>
  void operator()(T&... values) {
    (get(values), ...);
  }
  bool ok() const { return ok_; }
  bool at_end() const { return in_.empty(); }

 private:
  std::string_view take(std::uint64_t size) {
    ok_ = ok_ && size <= in_.size();
    const std::string_view taken = in_.substr(0, ok_ ? size : 0);
    in_.remove_prefix(ok_ ? size : in_.size());
    return taken;
  }
  std::uint64_t number(std::uint64_t most = UINT64_MAX) {
    std::uint64_t value = 0;
    for (int shift = 0; shift < 64 && ok_; shift += 7) {
      const auto byte = load<std::uint8_t>(to_bytes(take(1)));
      value |= std::uint64_t{byte & 0x7fU} << shift;
      if (byte < 0x80 && value <= most) return value;
      if (byte < 0x80) break;
    }
    ok_ = false;
    return 0;
  }

  template <class T>
  void get(T& value) {
    if constexpr (std::is_enum_v<T>) {
      value = static_cast<T>(number(std::numeric_limits<std::underlying_type_t<T>>::max()));
    } else if constexpr (std::is_integral_v<T>) {
      value = static_cast<T>(number(std::numeric_limits<T>::max()));
    } else if constexpr (requires { T::fields(value, *this); }) {
      T::fields(value, *this);
    } else if constexpr (FixedLayout<T>) {
      value = load<T>(to_bytes(take(sizeof(T))));
    } else {
      static_assert(List<T>);
      for (std::uint64_t left = number(); left > 0 && ok_; --left) get(value.emplace_back());
    }
  }
  void get(std::string& text) { text = take(number()); }
  void get(Time& time) { time = Time(Time::duration(static_cast<std::int64_t>(number()))); }
  void get(Range& range) { (*this)(range.offset, range.length); }
  template <class T>
  void get(std::optional<T>& value) {
    if (number(1) != 0) get(value.emplace());
  }
  template <class Value>
  void get(std::map<std::string, Value>& map) {
    for (std::uint64_t left = number(); left > 0 && ok_; --left) {
      std::string key;
      get(key);
      get(map[key]);
    }
  }

  std::string_view in_;
  bool ok_ = true;
};

template <class... T>
std::string encode(const T&... values) {
  std::string out;
  Encoder encoder(out);
  encoder(values...);
  return out;
}

template <class... T>
[[nodiscard]] bool decode(std::string_view in, T&... values) {
  Decoder decoder(in);
  decoder(values...);
  return decoder.ok();
}

}  // namespace coppice::engine
