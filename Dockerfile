# docker build -t coppice . && docker run --network host -v coppice:/var/lib/coppice coppice
ARG BASE=debian:12-slim

FROM ${BASE} AS build
WORKDIR /source
COPY deploy/install-packages deploy/packages.txt deploy/
RUN deploy/install-packages deploy/packages.txt
COPY . .
# The options are those of tests/run, so its cache, mounted at CCACHE_DIR and with the same LANG, spares the compiling.
ARG BUILD_TYPE=Release
ARG CCACHE_DIR=/var/cache/ccache
ARG LANG
# runtime-packages.txt gets the packages that own the libraries which the program loads.
RUN cmake -S . -B build -G Ninja -DCMAKE_BUILD_TYPE="$BUILD_TYPE" -DCOPPICE_WERROR=ON \
 && cmake --build build --target coppice --parallel "$(nproc)" \
 && strip build/coppice \
 && ldd build/coppice | awk '$2 == "=>" { print "*/" $1 }' | xargs dpkg-query --search \
  | cut -d : -f 1 | sort -u >runtime-packages.txt

FROM ${BASE}
COPY --from=build /source/deploy/install-packages /source/runtime-packages.txt /tmp/
# For a pool on Ceph: --build-arg MORE_PACKAGES=librbd1
ARG MORE_PACKAGES
RUN printf '%s\n' $MORE_PACKAGES >>/tmp/runtime-packages.txt \
 && /tmp/install-packages /tmp/runtime-packages.txt \
 && rm -rf /tmp/* /var/lib/apt/lists/* \
 && useradd --uid 3260 --user-group --home-dir /var/lib/coppice --shell /usr/sbin/nologin coppice \
 && install -d -o coppice -g coppice -m 0750 /var/lib/coppice
COPY --from=build /source/build/coppice /usr/bin/coppice
COPY deploy/container.yaml /etc/coppice/coppice.yaml

USER 3260:3260
WORKDIR /var/lib/coppice
ENV COPPICE_CONFIG=/etc/coppice/coppice.yaml
VOLUME /var/lib/coppice
EXPOSE 3260 8260
HEALTHCHECK --interval=30s --timeout=10s --start-period=5m CMD ["coppice", "pool", "status"]
ENTRYPOINT ["coppice"]
CMD ["serve"]
