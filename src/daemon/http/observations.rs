//! Observations by POST, answered when they are stored.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::body::{Body, HttpBody};
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use serde::Deserialize;
use tokio::sync::oneshot;
use tokio::time::timeout;
use tokio_stream::StreamExt;

use super::Site;
use super::reply::Refusal;
use crate::daemon::inbox::{Letter, Parcel, Receipt};
use crate::io::format::{Decoder, TimeScale};
use crate::io::table::LONGEST_NAME;
use crate::pipeline::link::Allowance;
use crate::record::Input;

/// Bytes.
const LARGEST_BODY: usize = 16 << 20;
/// For the body to come, and to be stored.
const PATIENCE: Duration = Duration::from_secs(60);
const FEWEST_INPUTS: usize = 512;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Options {
    scale: Option<String>,
}

pub(super) async fn take(
    State(site): State<Arc<Site>>,
    name: Option<Path<String>>,
    Query(options): Query<Options>,
    body: Body,
) -> Result<(StatusCode, Json<Receipt>), Refusal> {
    let reading = site
        .reading
        .as_ref()
        .ok_or_else(|| Refusal::elsewhere("a worker takes no rows; send them to a gateway"))?;
    site.check_health()?;
    if name.as_ref().is_some_and(|name| name.len() > LONGEST_NAME) {
        return Err(Refusal(
            StatusCode::BAD_REQUEST,
            format!("a stream's name has at most {LONGEST_NAME} bytes"),
        ));
    }
    let scale = options.scale.map_or(Ok(TimeScale::default()), |scale| scale.parse())?;
    let decoder = reading.decoder("POST").with_time_scale(scale);
    let decoder = name.into_iter().fold(decoder, |decoder, name| decoder.in_stream(name.0));
    let late =
        |_| Refusal::unavailable(format!("it was not stored within {} s; send it again", PATIENCE.as_secs()));
    let receipt = timeout(PATIENCE, store(&site, decoder, body)).await.map_err(late)??;
    let is_useless = receipt.refused > 0 && receipt.stored + receipt.repeated == 0;
    Ok((if is_useless { StatusCode::UNPROCESSABLE_ENTITY } else { StatusCode::OK }, Json(receipt)))
}

/// The body is passed on as it comes, as its rows would take far more memory than its text.
async fn store(site: &Site, mut decoder: Decoder, body: Body) -> Result<Receipt, Refusal> {
    let too_large =
        || Refusal(StatusCode::PAYLOAD_TOO_LARGE, format!("a body has at most {LARGEST_BODY} bytes"));
    if body.size_hint().lower() > LARGEST_BODY as u64 {
        return Err(too_large());
    }
    let (mut pieces, mut size, mut receipts) = (body.into_data_stream(), 0, Vec::new());
    let (mut inputs, allowance) = (Vec::new(), Allowance::new());
    while let Some(piece) = pieces.next().await {
        let piece = piece
            .map_err(|error| Refusal(StatusCode::BAD_REQUEST, format!("the body was cut off: {error}")))?;
        size = Some(size + piece.len()).filter(|&size| size <= LARGEST_BODY).ok_or_else(too_large)?;
        let mut rest = &piece[..];
        while !rest.is_empty() {
            decoder.push_some(&mut rest, &mut inputs)?;
            // Each costs a receipt, so a trickle is gathered.
            if inputs.len() >= FEWEST_INPUTS {
                receipts.push(hand_over(site, &allowance, &mut inputs).await);
            }
        }
    }
    decoder.finish(&mut inputs)?;
    receipts.push(hand_over(site, &allowance, &mut inputs).await);
    let mut all = Receipt::default();
    for receipt in receipts {
        all.add(receipt.await.map_err(|_| Refusal::stopping())?);
    }
    Ok(all)
}

async fn hand_over(
    site: &Site,
    allowance: &Allowance,
    inputs: &mut Vec<Input>,
) -> oneshot::Receiver<Receipt> {
    let (reply, receipt) = oneshot::channel();
    let parcel = Parcel::new(allowance.take(inputs.len()).await, Some(reply));
    site.mailbox.send(Letter::Inputs(std::mem::take(inputs), parcel)).await;
    receipt
}
