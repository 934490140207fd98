#!/usr/bin/env bash
# Installs what the Node, Go, Java and R examples need.
set -euo pipefail

packages=(
    protobuf-compiler
    golang-go golang-google-grpc-dev golang-google-protobuf-dev protoc-gen-go protoc-gen-go-grpc
    golang-github-golang-protobuf-1-5-dev # apt would choose 1.3, which cannot read what protoc-gen-go generates
    libgrpc-java libprotobuf-java protobuf-compiler-grpc-java-plugin
    libgoogle-gson-java libguava-java libnetty-java libperfmark-java libgeronimo-annotation-1.3-spec-java
)
# One that came from elsewhere will do, and Debian's could conflict with it.
command -v npm >/dev/null || packages+=(nodejs npm)
command -v javac >/dev/null || packages+=(default-jdk-headless)
command -v Rscript >/dev/null || packages+=(r-base-core)

"$(dirname "$0")/apt_install.sh" "${packages[@]}"
