//! Generates tonic's side of the key-value cases. The service is declared here, so that no `protoc` is needed.

use tonic_build::manual::{Builder, Method, Service};

fn main() {
    let method = |name: &str, route: &str| {
        Method::builder()
            .name(name)
            .route_name(route)
            .input_type("super::Key")
            .output_type("super::Entry")
            .codec_path("tonic_prost::ProstCodec")
    };
    let service = Service::builder()
        .name("Kv")
        .package("bench")
        .method(method("get", "Get").build())
        .method(method("feed", "Feed").server_streaming().build())
        .method(method("scan", "Scan").server_streaming().build());
    Builder::new().compile(&[service.build()]);
}
